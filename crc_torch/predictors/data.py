"""Finding the inputs, targets and ids in a batch, as frameworks make them."""

import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calibration.strata import SampleInfo
from ..errors import warn
from ..tensors import Array, Shape, as_tensor, is_numeric
from .sharding import real_examples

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
        warn(f"{key!r} is taken as the targets, and not {rivals[0]!r}. {_HOW}")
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


class Recorded(NamedTuple):
    """A batch that the model has run on. Wherever a loader is taken, these can stand in for it."""

    views: list[tuple[Any, Shape | None]]  # outputs and the input's shape, for each variant
    targets: Any
    rows: SampleInfo
    keep: Array | None
    previews: Tensor | None = None  # the inputs, small, for pictures
    checksums: list[int] | None = None  # of each example as the loader gave it, where needed


def batches(
    loader: Iterable[Any], fields: Fields, axes: int, action: str
) -> Iterator[Batch | Recorded]:
    """A loader's batches, without the examples that a sampler repeats."""
    from tqdm.auto import tqdm

    if isinstance(loader, Tensor | np.ndarray):
        raise ValueError("Pass an iterable of batches, such as [(inputs, targets)].")
    real, seen = real_examples(loader), 0
    # The bar appears only on a terminal, and only once the work has taken a while.
    for batch in tqdm(loader, desc=action, unit="batch", delay=2, disable=None, leave=False):
        if isinstance(batch, Recorded):
            yield batch
            continue
        batch = unpack(batch, fields, axes, seen)
        seen += len(batch.rows.clusters or batch.rows.groups or batch.rows.names or ())
        if real is not None and (left := real(n := count_examples(batch.targets))) < n:
            batch = batch._replace(keep=torch.arange(n) < left)
        yield batch


def kept_rows(keep: Any, n: int) -> list[int]:
    """The positions that the bool mask ``keep`` marks."""
    mask = as_tensor(keep, "keep")
    if mask.dtype != torch.bool or mask.shape != (n,):
        raise ValueError(
            f"keep must be a bool mask of shape ({n},); got {mask.dtype} {mask.shape}."
        )
    return mask.nonzero().flatten().tolist()


def count_examples(values: Any) -> int:
    """The examples in a batch's targets."""
    return (
        count_examples(next(iter(values.values()))) if isinstance(values, Mapping) else len(values)
    )


def take_rows(values: Any, rows: slice | list[int]) -> Any:
    """Some rows of a tensor, an array or a list."""
    if isinstance(values, list | tuple) and isinstance(rows, list):
        return [values[i] for i in rows]
    return values[rows]


def checksums(n: int, inputs: Any, targets: Any) -> list[int]:
    """One for each of ``n`` examples. The bits from 32 up depend on its targets alone."""
    return [y << 32 | x for x, y in zip(_crcs(n, inputs), _crcs(n, targets), strict=True)]


def _crcs(n: int, parts: Any) -> list[int]:
    found = [0] * n
    for part in _leaves(parts, n):
        if is_numeric(part) and part.shape[:1] == (n,) and n:
            values = as_tensor(part, "A batch").cpu().contiguous().view(n, -1).view(torch.uint8)
            rows: Iterable[Any] = values.numpy()
        elif _are_texts(part, n):
            rows = (text.encode(errors="replace") for text in part)
        else:
            continue
        found = [zlib.crc32(row, before) for row, before in zip(rows, found, strict=True)]
    return found


def _are_texts(values: Any, n: int) -> bool:
    return (
        isinstance(values, (list, tuple))
        and len(values) == n
        and all(type(x) is str for x in values)
    )


def _leaves(values: Any, n: int) -> Iterator[Any]:
    if isinstance(values, Mapping):
        values = list(values.values())
    if isinstance(values, (list, tuple)) and not _are_texts(values, n):
        yield from (leaf for value in values for leaf in _leaves(value, n))
    else:
        yield values
