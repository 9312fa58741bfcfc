"""The help of ``crc-torch calibrate TASK``: an example, and only the flags that the task takes."""

from argparse import SUPPRESS, Action, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from typing import Any, NamedTuple

from ..files.registry import OPTIONS, TASKS
from ..guarantees.high_probability import RCPS_METHODS


class _Wording(NamedTuple):
    """What the help says of one task.

    Attributes:
        loss: What α bounds.
        example: The flags that name the files in a typical command.
        flags: The help of those flags whose meaning depends on the task.
        forms: The choices of ``--form`` that the task takes.
    """

    loss: str
    example: str
    flags: dict[str, str]
    forms: tuple[str, ...] = ()


_CLASS_SCORES = {
    "scores": "a table or an array, with a row for each example and a column for each class",
    "labels": "a table or an array with each example's true class",
    "transform": "change the scores first, as by cumulative-share",
}
_WORDINGS = {
    "segmentation": _Wording(
        "the share of a mask's true pixels missed",
        "--scores maps --labels masks",
        {
            "scores": "a folder with the model's scores for each image, or one array of them all",
            "labels": "the true masks: a folder, an array, COCO annotations or run lengths",
            "transform": "change the scores first, for smaller masks: learned, even, "
            "smooth:sigma=2, divide-by-total or cumulative-share",
            "label_columns": "the columns of classes and run lengths in a table of masks",
            "label_map": "change labels, as in 4=3 or 0=void,1..=0.. or 2=1,*=0",
        },
    ),
    "multilabel": _Wording(
        "the share of an example's true labels missed",
        "--scores scores.csv --labels labels.csv",
        _CLASS_SCORES | {"labels": "each example's true labels, as names or as 0/1 columns"},
    ),
    "classification": _Wording(
        "the chance that a set misses the true class",
        "--scores scores.csv --labels labels.csv",
        _CLASS_SCORES,
    ),
    "hierarchical": _Wording(
        "the distance in a hierarchy up to an ancestor of the true class",
        "--scores logits.npy --labels labels.npy --hierarchy tree.txt --classes classes.txt",
        _CLASS_SCORES | {"transform": "change the scores first: per-leaf or cumulative-share"},
    ),
    "qa": _Wording(
        "one minus the best F1 in a set of answers",
        "--scores reader.jsonl",
        {
            "scores": "JSON or JSON Lines with each question's scored candidates",
            "labels": "the right answers, unless they are in --scores",
            "transform": "distinct, which lowers the score of an answer that repeats a better one",
            "keys": "your own names for candidates, text, score, gold or id, as in score=p",
        },
    ),
    "tokens": _Wording(
        "the share of a text's tagged tokens missed",
        "--scores logits.npz --labels gold.conll",
        {
            "scores": "an array of shape (texts, tokens, classes), or (tokens, classes)",
            "labels": "an array with each token's tag, or a CoNLL file",
            "label_columns": "the number of the column of tags in a CoNLL file, from 1",
            "label_map": "change tags, as in MISC=O",
        },
    ),
    "retrieval": _Wording(
        "the share of a query's relevant items missed",
        "--scores run.txt --labels qrels.txt",
        {
            "scores": "each query's documents and scores: a TREC run, a table or JSON",
            "labels": "each query's relevant documents: TREC qrels, a table or JSON",
            "score_columns": "the column of scores",
            "label_columns": "the column of grades",
            "label_map": "change grades, as in 1=0",
            "pair_by": "name, to leave out labelled queries that are not in the run",
        },
    ),
    "detection": _Wording(
        "the share of an image's true boxes missed",
        "--scores results.json --labels annotations.json",
        {
            "scores": "the detections: COCO results, a folder of text files, or a table",
            "labels": "the true boxes: COCO annotations, a YOLO or VOC folder, or a table",
            "pair_by": "name, to leave out labelled images that have no detections",
        },
    ),
    "selective": _Wording(
        "the share of accepted predictions that are wrong",
        "--scores confidences.csv",
        {
            "scores": "each example's class scores, or a table with a column of confidences",
            "labels": "the true classes, or whether each prediction was right, unless in --scores",
            "score_columns": "the column of confidences, or the columns of class scores",
            "label_columns": "the column that says what was right, or PREDICTION,LABEL",
            "form": "whether the scores are for classes, or are a confidence (default: inferred)",
            "grid": "choose among M evenly spaced thresholds",
            "delta": "the error is at most α with probability 1 − DELTA (default: 0.1); with "
            "--among all there is no default, and α then bounds the error on average",
            "quantile": "only with --among all: this share of the examples has a loss of at most α",
            "method": "only with --among all: the bound that --delta uses",
            "clusters": "only with --among all: each example's patient or video",
            "groups": "give each group its own threshold; X is, for example, table.csv:column",
        },
        forms=("classes", "confidence"),
    ),
    "claims": _Wording(
        "the share of answers that keep a false claim",
        "--scores answers.jsonl",
        {
            "scores": "JSON or JSON Lines with each answer's claims and their scores",
            "labels": "which claims are true, unless that is in --scores",
            "keys": "your own names for claims, text, scores, true or id, as in true=labels",
        },
    ),
    "intervals": _Wording(
        "the share of true values outside their intervals",
        "--scores forecasts.npz",
        {
            "scores": "a table, a .npz file or a folder with the predictions, and any scales or "
            "quantiles",
            "labels": "the true values, unless they are in --scores",
            "score_columns": "the columns of the model's outputs, as in q05,q95 or 'lo_*,hi_*'",
            "label_columns": "the columns of the true values",
            "scale": "divide the whole numbers of images by this, such as 255",
            "form": "whether the model gives a point, also a scale, or two quantiles (default: "
            "by the names in the file)",
        },
        forms=("point", "scale", "quantiles"),
    ),
    "spans": _Wording(
        "the share of a text's true spans not wholly kept",
        "--scores found.json --labels gold.json",
        {
            "scores": "JSON or JSON Lines with each text and its scored spans",
            "labels": "each text's true spans, unless they are in --scores",
            "keys": "your own names for spans, true, text, id, start, end or score, as in score=p",
        },
    ),
    "losses": _Wording(
        "a loss of your own, from a table of it at each λ",
        "--scores losses.csv",
        {
            "scores": "a table of losses, with a row for each example and a column for each λ",
            "method": "the bound that --delta uses; the last three allow a loss that rises",
        },
    ),
}
LOSS_TABLE_OPTIONS = ("lambdas", "bound", "monotonize")
_FLAGS_WITH_NO_TASK = ("help", "task", "scores", "labels", "alpha", "out")


class TaskHelp(Action):
    """``--help``, which shows the flags of the task before it, or else lists the tasks."""

    def __init__(self, option_strings: list[str], dest: str, **options: Any) -> None:
        super().__init__(option_strings, dest, nargs=0, default=SUPPRESS, **options)

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, option_string: Any = None
    ) -> None:
        task = namespace.task
        for action in parser._actions:
            if not _is_shown(action.dest, task):
                action.help = SUPPRESS
            elif task is not None:
                _adapt(action, task)
        parser.formatter_class = RawDescriptionHelpFormatter
        parser.usage = f"{parser.prog} {task or 'TASK'} --scores X --alpha A --out FILE [options]"
        parser.description = _describe_all() if task is None else _describe(task)
        parser.print_help()
        parser.exit()


def _is_shown(name: str, task: str | None) -> bool:
    if name == "task":  # the description names it
        return False
    if task is None:
        return name in _FLAGS_WITH_NO_TASK
    if task == "losses":
        return name not in OPTIONS and name not in ("report", "images")
    if name == "images":
        return TASKS[task].has_pictures
    return name in TASKS[task].options or name not in (*OPTIONS, *LOSS_TABLE_OPTIONS)


def _adapt(action: Action, task: str) -> None:
    """Give a flag the task's own help, and show only the choices that the task takes."""
    wording = _WORDINGS[task]
    action.help = wording.flags.get(action.dest, action.help)
    if action.dest == "form":
        action.choices = wording.forms
    if action.dest == "method" and task != "losses":
        action.choices = RCPS_METHODS


def _describe(task: str) -> str:
    wording = _WORDINGS[task]
    return (
        f"Choose a threshold from data that the model was not trained or tuned on.\n"
        f"α bounds {wording.loss}.\n\n"
        f"example:\n  crc-torch calibrate {task} {wording.example} --alpha 0.1 "
        "--out calibration.json"
    )


def _describe_all() -> str:
    lines = [f"  {task:<16}{wording.loss}" for task, wording in _WORDINGS.items()]
    return (
        "Choose a threshold from held-out data. For a task's own options and an example, run\n"
        "crc-torch calibrate TASK --help.\n\nthe tasks, and what α bounds in each:\n"
    ) + "\n".join(lines)
