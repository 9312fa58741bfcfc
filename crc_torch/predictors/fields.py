"""Finding the inputs, targets and ids in a batch, as frameworks make them."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

from ..calibration.samples import SampleInfo
from ..tensors import Array

Field = str | int | Callable[[Any], Any] | None

_LABEL_KEYS = ("labels", "label", "targets", "target")
# These can also name an input, such as an attention mask, so the keys above come first.
_OTHER_KEYS = ("mask", "masks", "seg", "segmentation", "annotation", "gt", "y", "answers")
_NAME_KEYS = ("name", "path", "filename", "file_name", "file")
_WORD = re.compile(r"([A-Z]?[a-z]{3,}?|[A-Z]{4,})(?:[ _-](?i:ids?|names?)|I[Dd]s?)?")
_HOW = "Name the parts with fields=crc.Fields(inputs=…, targets=…)."


class Batch(NamedTuple):
    """Some examples. ``keep`` is a bool mask of those that count."""

    inputs: Any
    targets: Any
    rows: SampleInfo = SampleInfo()
    keep: Array | None = None
    outputs: Any = None  # where the user has run the model


@dataclass(frozen=True, kw_only=True)
class Fields:
    """Where a batch holds its parts. Each is a key, an index or a function of the batch.

    By default a tuple is ``(inputs, targets)``. In a dict the targets are under a usual name, such
    as ``"label"`` or ``"mask"``, and the rest are the inputs.

    Args:
        inputs: What the model takes.
        targets: The truth.
        cluster: The patient, video or document of each example. The promise is then about a new
            one, whose loss is the mean over its examples.
        group: The hospital or device of each example. Each gets its own threshold and promise.
        name: What ``evaluate`` calls each example. By default ``"name"`` or ``"path"`` in a dict.

    >>> Fields(inputs="ct", targets=lambda batch: batch["organs"] > 0).inputs
    'ct'
    """

    inputs: Field = None
    targets: Field = None
    cluster: Field = None
    group: Field = None
    name: Field = None

    def __post_init__(self) -> None:
        for name, field in vars(self).items():
            if not (field is None or isinstance(field, str | int) or callable(field)):
                raise ValueError(
                    f"Fields({name}=) is a key, an index or a function; got {field!r}."
                )


def cluster_word(fields: Fields) -> str:
    """What a sentence calls a cluster: its key, such as "patient" for ``"patient_ids"``."""
    match = _WORD.fullmatch(fields.cluster) if isinstance(fields.cluster, str) else None
    word = match[1].lower() if match else "cluster"
    plural = word.endswith("s") and not word.endswith(("ss", "us", "is", "ies"))
    return word[:-1] if plural else word.replace("studies", "study")


def unpack(batch: Any, fields: Fields, axes: int = 1, first: int = 0) -> Batch:
    """``axes`` is the least that targets have, and ``first`` the batch's place in its pass."""
    named = {"cluster": fields.cluster, "group": fields.group, "name": fields.name}
    if isinstance(batch, Mapping) and fields.name is None:
        # A path may also be that of the whole batch, such as the volume that it was cut from.
        sizes = {len(value) for value in batch.values() if getattr(value, "ndim", 0)}
        keys = (key for key in _NAME_KEYS if _is_text(batch.get(key)))
        named["name"] = next((key for key in keys if sizes <= {len(batch[key])}), None)
    ids = {key: None if field is None else _get(batch, key, field) for key, field in named.items()}
    for key in (key for key in ("cluster", "group") if ids[key] is None and named[key] is not None):
        raise ValueError(f"The {key} id of example {first} is missing: the batch holds None.")
    rows = SampleInfo.of(ids["cluster"], ids["group"], ids["name"], first)
    inputs, targets = fields.inputs, fields.targets
    if isinstance(batch, Mapping):
        targets = _target_key(batch, inputs, axes) if targets is None else targets
        if inputs is None:
            taken = (targets, fields.cluster, fields.group, fields.name)
            rest = {key: value for key, value in batch.items() if key not in taken}
            return Batch(rest, _get(batch, "targets", targets), rows)
    elif inputs is None or targets is None:
        inputs, targets = _positions(batch, fields)
    return Batch(_get(batch, "inputs", inputs), _get(batch, "targets", targets), rows)


def _get(batch: Any, name: str, field: Field) -> Any:
    if callable(field):
        return field(batch)
    try:
        named = isinstance(field, str) and not isinstance(batch, Mapping)
        return getattr(batch, str(field)) if named else batch[field]
    except (LookupError, AttributeError, TypeError):
        raise ValueError(f"Fields({name}={field!r}) is not in the batch, {_kind(batch)}.") from None


def _target_key(batch: Mapping[str, Any], inputs: Field, axes: int) -> str:
    labels, others = (
        [key for key in keys if key in batch and key != inputs]
        for keys in (_LABEL_KEYS, _OTHER_KEYS)
    )
    # Beside a mask, a label for the whole image is not what a segmentation is after.
    labels = [key for key in labels if not others or getattr(batch[key], "ndim", axes) >= axes]
    if not labels and len(others) != 1:
        problem = f"any of {others} may be the targets" if others else 'there are no "labels"'
        raise ValueError(f"Each batch is {_kind(batch)}, in which {problem}. {_HOW}")
    key, *rivals = labels + others
    # A mask of tokens, or of another shape than the labels, is an input.
    shape = getattr(batch[key], "shape", ())
    if rivals := [r for r in rivals if len(shape) > 2 and getattr(batch[r], "shape", ()) == shape]:
        warnings.warn(
            f"{key!r} is taken as the targets, and not {rivals[0]!r}. {_HOW}", stacklevel=2
        )
    return key


def _positions(batch: Any, fields: Fields) -> tuple[Field, Field]:
    """The inputs and then the targets are the first items that no field takes."""
    if isinstance(batch, tuple | list):
        names = dict(enumerate(getattr(batch, "_fields", ())))
        taken = vars(fields).values()
        free = [
            i
            for i in range(len(batch))
            if not any(f in taken for f in (i, i - len(batch), names.get(i, i)))
        ]
        needed = (fields.inputs, fields.targets).count(None)
        # Names and paths can be nothing else, and a function of the batch may use any item.
        spare = any(map(callable, taken)) or all(_is_text(batch[i]) for i in free[needed:])
        if len(free) >= needed and spare:
            if fields.inputs is None:
                return free[0], free[1] if fields.targets is None else fields.targets
            if not callable(fields.inputs) or len(free) == 2:
                return fields.inputs, free[1 if callable(fields.inputs) else 0]
    raise ValueError(
        f'Each batch must be (inputs, targets), or a dict with "labels"; got {_kind(batch)}. '
        "For one batch, pass [(inputs, targets)]. For several inputs, yield ((a, b), targets). "
        + _HOW
    )


def _is_text(values: Any) -> bool:
    return isinstance(values, tuple | list) and all(
        isinstance(value, str | PathLike) for value in values
    )


def _kind(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a dict of {list(batch)}"
    return f"{len(batch)} items" if isinstance(batch, tuple | list) else type(batch).__name__
