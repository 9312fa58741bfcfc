"""The commands and flags of ``crc-torch``, and their help."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from .. import __version__
from ..calibration.checks import flag
from ..files.read_options import CHOICES
from ..files.registry import TASKS
from ..guarantees.high_probability import RCPS_METHODS
from ..guarantees.learn_then_test import LTT_METHODS
from . import exit_status
from .task_help import TaskHelp

_FORMS_OF_SCORES = "the model's saved outputs: a file, a folder, or file.npz:key"
_FORMS_OF_IDS = "table.csv:column, folder, pattern:REGEX, file.npz:key or a text file of ids"
_LABELS_HELP = "the truth for the same examples"


class _ReadFlag(NamedTuple):
    """The flag for a field of ``ReadOptions``. With no ``metavar``, the help lists its choices."""

    metavar: str | None
    help: str
    type: Callable[[str], Any] = str


_READ_FLAGS = {
    "pair_by": _ReadFlag(
        "HOW",
        "pair scores with labels by name (spare labels are ignored), by position, or by "
        "pattern:REGEX, whose first parentheses hold the id",
    ),
    "id_column": _ReadFlag("NAME", "the column of ids, or two names if the tables differ"),
    "score_columns": _ReadFlag("NAMES", "the columns of scores, as in cat,dog or prob_*"),
    "label_columns": _ReadFlag("NAMES", "the columns of labels"),
    "where": _ReadFlag("TEST", "use only some rows, as in split=val or fold=1|2,view!=AP"),
    "blank": _ReadFlag(None, "what an empty label means (default: absent)"),
    "minus_one": _ReadFlag(None, "what a label of -1 means"),
    "label_map": _ReadFlag(
        "MAP", "change labels into the model's classes, as in 4=3 or sofa=couch or Normal=none"
    ),
    "mask_cut": _ReadFlag(
        "CUT", "a pixel is true above this value, or this share of the mask's range", float
    ),
    "palette": _ReadFlag(
        None, "whether a palette mask's labels are its indices or its grey values"
    ),
    "axis_order": _ReadFlag(
        "ORDER", "the masks' axes in the scores' order: same, reversed, or as 2,1,0f"
    ),
    "channel": _ReadFlag("K", "the one channel or band that holds the scores, from 0", int),
    "scale": _ReadFlag("TOP", "the stored score that stands for 1, such as 100", float),
    "ranks": _ReadFlag("NAMES", "a hierarchy's columns from the top down, as family,genus"),
    "lengths": _ReadFlag("FILE", "for tokens in a flat array: each text's length, or a CoNLL file"),
    "keys": _ReadFlag("KEYS", "your own names for the keys of JSON records, as in score=p"),
    "unanswerable": _ReadFlag(
        None, "a question with no gold answer: the empty one is right, or it is left out"
    ),
    "box_format": _ReadFlag(
        None, "boxes in text files: centre and size as shares, two corners, or corner and size"
    ),
    "category_ids": _ReadFlag(
        None, "results use the annotations' category ids, or count the categories from 0 or 1"
    ),
    "difficult": _ReadFlag(None, "what becomes of Pascal VOC's difficult boxes"),
}
# The read flags that apply when only scores are read, as in predict.
_READ_FLAGS_OF_SCORES = (
    "pair_by",
    "id_column",
    "score_columns",
    "where",
    "channel",
    "scale",
    "lengths",
    "keys",
    "box_format",
)


class _Parser(ArgumentParser):
    """A parser whose errors take one line, as the program's other errors do."""

    def error(self, message: str) -> NoReturn:
        self.exit(exit_status.BAD_INPUT, f"crc-torch: error: {message} (see {self.prog} --help)\n")


def build_parser() -> ArgumentParser:
    """Return the parser of all commands. It stores the chosen command's name as ``command``."""
    parser = _Parser(
        prog="crc-torch",
        description="Turn a model's scores into prediction sets with a guaranteed risk.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"crc-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose, add_flags in (
        ("demo", "Train, calibrate and report on generated images.", _add_demo_flags),
        ("calibrate", "Choose a threshold from held-out scores and labels.", _add_calibrate_flags),
        ("predict", "Write the prediction sets for new scores.", _add_predict_flags),
        (
            "evaluate",
            "Measure a calibration's risk and set size on labelled data.",
            _add_evaluate_flags,
        ),
        (
            "monitor",
            "Add new labelled data to a monitor of the risk. An alarm exits with 4.",
            _add_monitor_flags,
        ),
        ("run", "Check the guarantee over many random splits, and write a report.", _add_run_flags),
    ):
        has_own_help = name == "calibrate"
        command = commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False, add_help=not has_own_help
        )
        add_flags(command)
    return parser


def _add_demo_flags(command: ArgumentParser) -> None:
    command.add_argument("--out", type=Path, default=Path("crc-demo"), metavar="DIR")


def _add_calibrate_flags(command: ArgumentParser) -> None:
    """Add the flags of ``calibrate``.

    A flag that is not given is None, so that the task's own default applies. That is why the
    switches use ``store_const``, and not ``store_true``.
    """
    command.add_argument("-h", "--help", action=TaskHelp, help="show this help message and exit")
    command.add_argument("task", choices=(*TASKS, "losses"))
    command.add_argument("--scores", required=True, help=_FORMS_OF_SCORES)
    command.add_argument("--labels", help=_LABELS_HELP)
    command.add_argument(
        "--alpha",
        type=_parse_alpha,
        required=True,
        help="the risk to guarantee, such as 0.1",
    )
    command.add_argument(
        "--out", type=Path, required=True, metavar="FILE.json", help="the calibration file to write"
    )
    command.add_argument(
        "--grid",
        type=int,
        metavar="M",
        help="save memory by choosing among M thresholds (default: find the exact one)",
    )
    command.add_argument(
        "--transform", metavar="NAME", help="change the scores first, for smaller sets"
    )
    command.add_argument(
        "--report",
        type=Path,
        metavar="DIR",
        help="also check the guarantee on random splits, and write a report",
    )
    command.add_argument("--images", help="for the report: the images to draw masks or boxes over")
    command.add_argument(
        "--no-alignment-check",
        dest="check_alignment",
        action="store_const",
        const=False,
        help="do not warn where the scores say nothing about the labels",
    )
    _add_unit_flags(command)
    _add_logit_flags(command)
    _add_guarantee_flags(command)
    _add_input_flags(command, _READ_FLAGS)
    _add_task_flags(command)


def _add_unit_flags(command: ArgumentParser) -> None:
    """Add the flags that choose what the guarantee counts, such as patients or objects."""
    group = command.add_argument_group("what the guarantee is about")
    group.add_argument(
        "--clusters",
        metavar="X",
        help=f"make it about a new patient or video; X gives each example's, as {_FORMS_OF_IDS}",
    )
    group.add_argument(
        "--groups",
        metavar="X",
        help="give each hospital or device its own threshold; X is as for --clusters",
    )
    group.add_argument(
        "--background",
        type=_parse_class,
        metavar="CLASS",
        help="the index or name of the class that need not be found, or none",
    )
    group.add_argument(
        "--object-coverage",
        type=float,
        metavar="SHARE",
        help="count missed objects and not pixels; one is found when this share of it is marked",
    )


def _add_logit_flags(command: ArgumentParser) -> None:
    exclusive = command.add_mutually_exclusive_group()
    exclusive.add_argument(
        "--logits",
        action="store_const",
        const=True,
        help="the scores are logits (default: their range decides)",
    )
    exclusive.add_argument(
        "--probabilities",
        dest="logits",
        action="store_const",
        const=False,
        help="the scores are probabilities",
    )


def _add_guarantee_flags(command: ArgumentParser) -> None:
    group = command.add_argument_group("other guarantees")
    exclusive = group.add_mutually_exclusive_group()
    exclusive.add_argument(
        "--quantile",
        type=float,
        metavar="BETA",
        help="this share of the examples has a loss of at most α",
    )
    exclusive.add_argument(
        "--delta", type=float, help="the risk is at most α with probability 1 − DELTA"
    )
    exclusive.add_argument(
        "--monotonize", choices=("losses", "risk"), help="for a loss table whose rows may rise"
    )
    group.add_argument(
        "--method",
        choices=RCPS_METHODS + LTT_METHODS,
        help="the bound that --delta uses",
    )


def _add_task_flags(command: ArgumentParser) -> None:
    group = command.add_argument_group("options of this task")
    group.add_argument(
        "--multiclass",
        action="store_const",
        const=True,
        help="the scores have a channel for each class, and the masks hold class indices",
    )
    group.add_argument(
        "--per-class",
        action="store_const",
        const=True,
        help="give each class its own threshold; --alpha may then be a list, as in 0.05,0.01",
    )
    group.add_argument(
        "--ignore-index",
        type=_parse_class,
        metavar="LABEL",
        help="the label of entries that count for nothing",
    )
    group.add_argument(
        "--class-axis", type=int, choices=(1, -1), help="classes come first (1) or last in a map"
    )
    group.add_argument(
        "--spatial-dims", type=int, choices=(2, 3), help="maps are slices or volumes"
    )
    group.add_argument(
        "--classes",
        metavar="FILE",
        help="one class on each line, in the order of the scores' columns or channels",
    )
    group.add_argument("--hierarchy", metavar="FILE", help="nested JSON, or lines of: parent child")
    group.add_argument(
        "--names", metavar="FILE", help="readable names for a hierarchy, as lines of: id name"
    )
    group.add_argument("--temperature", type=float, help="divides a hierarchical model's logits")
    group.add_argument(
        "--iou", type=float, help="the overlap at which a box is found (default: 0.5)"
    )
    group.add_argument(
        "--among",
        choices=("accepted", "all"),
        help="α is a share of the accepted predictions (default), or of all",
    )
    group.add_argument(
        "--form",
        choices=("classes", "confidence", "point", "scale", "quantiles"),
        help="what the scores are (default: inferred)",
    )
    group.add_argument(
        "--whole",
        action="store_const",
        const=True,
        help="count an example as missed if any of its values is outside",
    )
    group.add_argument(
        "--lower-is-better",
        action="store_const",
        const=True,
        help="a run holds distances or ranks, so its lowest values are the best",
    )
    group.add_argument(
        "--min-relevance",
        type=float,
        metavar="GRADE",
        help="the lowest grade in the qrels that counts as relevant (default: any above 0)",
    )
    group.add_argument(
        "--lambdas", metavar="FILE", help="a loss table's λ (default: its header, else 0 to 1)"
    )
    group.add_argument(
        "--bound", type=float, help="the largest possible loss in a loss table (default: 1)"
    )


def _add_predict_flags(command: ArgumentParser) -> None:
    _add_calibration_and_scores(command)
    _add_input_flags(command, _READ_FLAGS_OF_SCORES)
    # predict has no --clusters flag, but the helpers in inputs.py read arguments.clusters.
    command.set_defaults(clusters=None)
    command.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="PATH",
        help="a folder for masks, or a .csv, .tsv, .json, .jsonl, .npy or .npz file",
    )


def _add_evaluate_flags(command: ArgumentParser) -> None:
    _add_calibration_and_scores(command)
    _add_label_flags(command)
    command.add_argument("--json", action="store_true", help="print JSON")


def _add_monitor_flags(command: ArgumentParser) -> None:
    _add_calibration_and_scores(command)
    _add_label_flags(command)
    command.add_argument(
        "--state", type=Path, required=True, metavar="FILE.json", help="made by the first run"
    )
    command.add_argument(
        "--alpha",
        type=float,
        help="the risk to watch for (default: the calibration's α, or 1 − β for a quantile)",
    )
    command.add_argument(
        "--delta", type=float, help="the chance of ever alarming falsely (default: 0.05)"
    )
    command.add_argument(
        "--plot",
        type=Path,
        metavar="FILE.png",
        help="the risk over time (default: beside the state file)",
    )
    command.add_argument(
        "--in-order",
        action="store_true",
        help="keep the file's order, if that is the order in time (default: shuffle each run)",
    )
    command.add_argument("--seed", type=int, default=0, help="of the shuffle (default: 0)")


def _add_run_flags(command: ArgumentParser) -> None:
    command.add_argument("config", type=Path, metavar="CONFIG.toml")
    command.add_argument(
        "--data",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="where the config's paths start (default: the current folder)",
    )
    command.add_argument("--out", type=Path, required=True, metavar="DIR")


def _add_calibration_and_scores(command: ArgumentParser) -> None:
    """Add what a command needs to apply a stored calibration to new scores."""
    command.add_argument("calibration", type=Path, metavar="FILE.json")
    command.add_argument("--scores", required=True, help=_FORMS_OF_SCORES)
    command.add_argument(
        "--groups", metavar="X", help=f"each example's group: all:NAME, {_FORMS_OF_IDS}"
    )


def _add_label_flags(command: ArgumentParser) -> None:
    """Add what a command needs to measure a stored calibration's losses."""
    command.add_argument("--labels", help=_LABELS_HELP)
    command.add_argument(
        "--clusters", metavar="X", help="each example's cluster, in the same forms"
    )
    # --ranks says how to read a hierarchy, and the calibration already holds the hierarchy.
    _add_input_flags(command, [name for name in _READ_FLAGS if name != "ranks"])


def _add_input_flags(command: ArgumentParser, names: Iterable[str]) -> None:
    group = command.add_argument_group("input format (for files that can be read in several ways)")
    for name in names:
        read_flag = _READ_FLAGS[name]
        group.add_argument(
            flag(name),
            metavar=read_flag.metavar,
            type=read_flag.type,
            choices=CHOICES.get(name),
            help=read_flag.help,
        )


def _parse_alpha(text: str) -> float | tuple[float, ...]:
    """Read one level, or a list with one for each class."""
    parts = text.split(",")
    if len(parts) > 1 and parts[0] == "0":
        raise ArgumentTypeError(f"takes a decimal point, as in 0.1; got {text!r}")
    try:
        levels = tuple(map(float, parts))
    except ValueError:
        raise ArgumentTypeError(f"must be a number, or a list of them; got {text!r}") from None
    return levels[0] if len(levels) == 1 else levels


def _parse_class(text: str) -> int | str:
    """Read a class's index, or else keep the text as its name."""
    return int(text) if text.removeprefix("-").isdecimal() else text
