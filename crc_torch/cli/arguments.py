"""The command line's grammar."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..files.read_options import CHOICES, flag
from ..files.registry import TASKS
from ..guarantees.high_probability import RCPS_METHODS
from ..guarantees.learn_then_test import LTT_METHODS

_SCORES = "a folder of maps, an array file, file.npz:key, a CSV, JSON or a TREC run"
_IDS = (
    "folder, pattern:REGEX (its first group), file.npz:key, a list, or a table as file.csv[:column]"
)
_READING = {
    "pair_by": (
        "HOW",
        "name (labels may be left over), position, or pattern:REGEX with the id in ()",
    ),
    "id_column": ("NAME", "the tables' column of ids; two names where they differ"),
    "score_columns": ("NAMES", "the columns of scores, as a,b or prob_*"),
    "label_columns": (
        "NAMES",
        "the columns of labels; or of names and of their 0/1; or of run lengths",
    ),
    "where": ("TEST", "keep some rows, as split=val or fold=1|2,view!=AP"),
    "blank": (None, "what an empty label means (default: absent)"),
    "minus_one": (None, "what a label of -1 means"),
    "label_map": ("MAP", "labels to channels: 4=3 or 0=void,1..=0.. or 1=0,2=0+1 or Normal=none"),
    "mask_cut": ("CUT", "a mask is true above this: a share of its range such as 0.5, or a value"),
    "palette": (None, "whether a palette mask's labels are its indices or its grey values"),
    "axis_order": ("ORDER", "the masks' axes in the scores' order: same, reversed, or as 2,1,0f"),
    "channel": ("K", "the one channel or band that holds the scores, from 0"),
    "scale": ("TOP", "the stored score that stands for 1, such as 100"),
    "ranks": ("NAMES", "a hierarchy's columns from the top down, as family,genus"),
    "lengths": ("FILE", "for tokens in a flat array: the length of each text"),
    "keys": ("KEYS", "for qa: any of candidates=KEY,text=KEY,score=KEY,gold=KEY,id=KEY"),
    "unanswerable": (
        None,
        "a question with no gold answer: the empty one is right, or it is left out",
    ),
}
_TYPES = {"mask_cut": float, "channel": int, "scale": float}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"crc-torch: error: {message} (see {self.prog} --help)\n")


def parser() -> ArgumentParser:
    top = _Parser(
        prog="crc-torch",
        description="Turn a model's scores into sets that keep a promised risk.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"crc-torch {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "Train, calibrate and report on generated images.")
    demo.add_argument("--out", type=Path, default=Path("crc-demo"), metavar="DIR")

    _calibrate(command("calibrate", "Choose a threshold from held-out scores and labels."))

    predict = command("predict", "Write the sets for new scores.")
    evaluate = command("evaluate", "Measure a calibration's risk and set size on labelled data.")
    monitor = command(
        "monitor", "Add new labelled data to a watch on the risk. An alarm exits with 4."
    )
    for user in (predict, evaluate, monitor):
        user.add_argument("calibration", type=Path, metavar="FILE.json")
        user.add_argument("--scores", required=True, help=_SCORES)
        user.add_argument(
            "--groups", metavar="X", help=f"each example's group: {_IDS}, or all:NAME"
        )
    for user in (evaluate, monitor):
        user.add_argument("--labels", help="the truth, in the same forms")
        user.add_argument(
            "--clusters", metavar="X", help="each example's cluster, in the same forms"
        )
        _reading(user, [name for name in _READING if name != "ranks"])
    _reading(
        predict,
        ["pair_by", "id_column", "score_columns", "where", "channel", "scale", "lengths", "keys"],
    )
    predict.set_defaults(clusters=None)
    formats = "a folder for masks, or a .csv, .tsv, .json, .jsonl, .npy or .npz file"
    predict.add_argument("--out", type=Path, required=True, metavar="PATH", help=formats)
    evaluate.add_argument("--json", action="store_true", help="print JSON")
    add = monitor.add_argument
    add("--state", type=Path, required=True, metavar="FILE.json", help="made by the first run")
    add("--alpha", type=float, help="the risk to watch for (default: the calibration's)")
    add("--delta", type=float, help="the chance of ever alarming falsely (default: 0.05)")
    add("--plot", type=Path, metavar="FILE.png", help="the risk over time (default: by the state)")

    run = command("run", "Check the promise over many random splits, and write a report.")
    run.add_argument("config", type=Path, metavar="CONFIG.toml")
    start = "where the config's paths start (default: the current folder)"
    run.add_argument("--data", type=Path, default=Path(), metavar="DIR", help=start)
    run.add_argument("--out", type=Path, required=True, metavar="DIR")
    return top


def _calibrate(command: ArgumentParser) -> None:
    add = command.add_argument
    add("task", choices=(*TASKS, "losses"))
    add("--scores", required=True, help=f"{_SCORES}; for losses, the loss table")
    add("--labels", help="the truth, in the same forms")
    add("--alpha", type=float, required=True, help="the risk to promise, such as 0.1")
    add("--out", type=Path, required=True, metavar="FILE.json")
    add(
        "--grid",
        type=int,
        metavar="M",
        help="M evenly spaced λ in constant memory (default: exact)",
    )
    kinds = "learned, even, smooth[:sigma=2], divide-by-total, cumulative-share, distinct, per-leaf"
    add("--transform", metavar="NAME", help=kinds)

    add("--report", type=Path, metavar="DIR", help="also try many splits, and write a report")
    add("--images", help="for the report: the images to draw masks or boxes over")

    add(
        "--no-alignment-check",
        dest="check_alignment",
        action="store_const",
        const=False,
        help="do not warn where the scores say nothing about the labels",
    )

    units = command.add_argument_group("the unit of the promise").add_argument
    units("--clusters", metavar="X", help=f"promise about a new patient or video: {_IDS}")
    units(
        "--groups", metavar="X", help="a threshold and a promise for each site, in the same forms"
    )
    units("--background", type=_background, metavar="CLASS", help="is nothing to find; or none")
    found = "count missed objects; one is found when this share of it is marked"
    units("--object-coverage", type=float, metavar="SHARE", help=found)

    unit = command.add_mutually_exclusive_group().add_argument
    decided = "(default: decided over the whole input)"
    unit("--logits", action="store_const", const=True, help=f"scores are logits {decided}")
    unit("--probabilities", dest="logits", action="store_const", const=False, help="or are not")

    promise = command.add_argument_group("other guarantees")
    other = promise.add_mutually_exclusive_group().add_argument
    other("--quantile", type=float, metavar="BETA", help="this share of examples has loss ≤ α")
    other("--delta", type=float, help="risk ≤ α with probability 1 − δ over the calibration set")
    other("--monotonize", choices=("losses", "risk"), help="for a loss table whose rows may rise")
    tests = "with --delta: an RCPS bound or, for a loss table, a Learn-then-Test correction"
    promise.add_argument("--method", choices=RCPS_METHODS + LTT_METHODS, help=tests)

    _reading(command, list(_READING))
    add = command.add_argument_group("options of some tasks").add_argument
    add(
        "--multiclass",
        action="store_const",
        const=True,
        help="maps are (classes, H, W); masks hold indices",
    )
    add(
        "--per-class",
        action="store_const",
        const=True,
        help="a threshold and a guarantee for each class",
    )
    add("--ignore-index", type=int, metavar="LABEL", help="the void label")
    add("--class-axis", type=int, choices=(1, -1), help="classes come first (1) or last in a map")
    add("--spatial-dims", type=int, choices=(2, 3), help="maps are slices or volumes")
    add("--classes", metavar="FILE", help="one class on each line, in the scores' order")
    add("--hierarchy", metavar="FILE", help="nested JSON, or lines of: parent child")
    add("--names", metavar="FILE", help="readable names for a hierarchy, as lines of: id name")
    add("--temperature", type=float, help="divides a hierarchical model's logits")
    add("--iou", type=float, help="the overlap at which a box is found (default: 0.5)")
    add("--lambdas", metavar="FILE", help="a loss table's λ (default: its header, else 0 to 1)")
    add("--bound", type=float, help="the largest possible loss in a loss table (default: 1)")


def _reading(command: ArgumentParser, options: list[str]) -> None:
    group = command.add_argument_group("how to read the files, where they leave it open")
    for name in options:
        metavar, purpose = _READING[name]
        kind = _TYPES.get(name, str)
        group.add_argument(
            flag(name), metavar=metavar, type=kind, choices=CHOICES.get(name), help=purpose
        )


def _background(text: str) -> int | str:
    if text != "none" and not text.isdecimal():
        raise ArgumentTypeError(f"must be the index of a class, or none; got {text!r}")
    return text if text == "none" else int(text)
