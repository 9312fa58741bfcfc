"""From whatever a loader yields to a :class:`Batch` of inputs, targets and ids."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..calibration.strata import SampleInfo
from ..errors import warn
from ..tensors import Array, Shape, as_tensor
from .sharding import repeat_counter

Field = str | int | Callable[[Any], Any] | None

_LABEL_KEYS = ("labels", "label", "targets", "target")
# These keys can also name an input, such as an attention mask, so _LABEL_KEYS take precedence.
_MASK_KEYS = ("mask", "masks", "seg", "segmentation", "annotation", "gt", "y", "answers")
_NAME_KEYS = ("name", "path", "filename", "file_name", "file")
# A word with an optional suffix, as in "patient", "patient_ids" or "VideoId".
_ID_KEY = re.compile(r"([A-Z]?[a-z]{3,}?|[A-Z]{4,})(?:[ _-](?i:ids?|names?)|I[Dd]s?)?")
_NAME_THE_PARTS = "Name the parts with fields=crc.Fields(inputs=…, targets=…)."


class Batch(NamedTuple):
    """Some examples, before the predictor has run the model on them.

    Attributes:
        rows: The cluster, group and name of each example.
        keep: bool (n,), the examples that count. None means all.
        outputs: The model's outputs, if the user has run it.
    """

    inputs: Any
    targets: Any
    rows: SampleInfo = SampleInfo()
    keep: Array | None = None
    outputs: Any = None


class Recorded(NamedTuple):
    """A batch that the model has run on. A list of these can stand in for a loader.

    Attributes:
        views: The outputs and the shape of the model's input: first for the inputs as given, and
            then under each of the guarantee's perturbations.
        previews: Small copies of the inputs, for a report's pictures.
        checksums: One for each example, where a fitted transform must recognise it later.
    """

    views: list[tuple[Any, Shape | None]]
    targets: Any
    rows: SampleInfo
    keep: Array | None
    previews: Tensor | None = None
    checksums: list[int] | None = None


@dataclass(frozen=True, kw_only=True)
class Fields:
    """Where a batch holds its parts. Each is a key, an index or a function of the batch.

    By default a tuple is ``(inputs, targets)``. In a dict the targets are under a usual name, such
    as ``"label"`` or ``"mask"``, and the rest are the inputs.

    Args:
        inputs: What the model takes.
        targets: The true labels or masks.
        cluster: The patient, video or document of each example. The guarantee is then about a new
            one, whose loss is the mean over its examples.
        group: The hospital or device of each example. Each gets its own threshold and guarantee.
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


def read_batches(
    loader: Iterable[Any], fields: Fields, target_axes: int, action: str
) -> Iterator[Batch | Recorded]:
    """Yield a loader's batches, with any examples that a sampler repeats marked to be left out.

    Args:
        target_axes: As for :func:`unpack`.
        action: The label of the progress bar.
    """
    from tqdm.auto import tqdm

    if isinstance(loader, Tensor | np.ndarray):
        raise ValueError("Pass an iterable of batches, such as [(inputs, targets)].")
    count_new_rows = repeat_counter(loader)
    n_seen = 0
    # The bar appears only on a terminal, and only once the work has taken a while.
    for item in tqdm(loader, desc=action, unit="batch", delay=2, disable=None, leave=False):
        if isinstance(item, Recorded):
            yield item
            continue
        batch = unpack(item, fields, target_axes, first=n_seen)
        # The count serves only to name an example whose id is missing.
        n_seen += len(batch.rows.clusters or batch.rows.groups or batch.rows.names or ())
        if count_new_rows is not None:
            n = count_examples(batch.targets)
            n_new = count_new_rows(n)
            if n_new < n:
                batch = batch._replace(keep=torch.arange(n) < n_new)
        yield batch


def unpack(batch: Any, fields: Fields, target_axes: int = 1, first: int = 0) -> Batch:
    """Find the parts of one tuple, dict or other object that a loader has yielded.

    Args:
        target_axes: The fewest axes that a batch of the task's targets has.
        first: The position of the batch's first example in its pass.
    """
    info = _read_ids(batch, fields, first)
    inputs = fields.inputs
    targets = fields.targets
    if isinstance(batch, Mapping):
        if targets is None:
            targets = _target_key(batch, inputs, target_axes)
        if inputs is None:
            taken = (targets, fields.cluster, fields.group, fields.name)
            rest = {key: value for key, value in batch.items() if key not in taken}
            return Batch(rest, _get(batch, "targets", targets), info)
    elif inputs is None or targets is None:
        inputs, targets = _positions(batch, fields)
    return Batch(_get(batch, "inputs", inputs), _get(batch, "targets", targets), info)


def is_dataset(loader: object) -> bool:
    """Say whether a data set was passed in the place of a loader."""
    is_indexed = hasattr(loader, "__getitem__") and hasattr(loader, "__len__")
    is_other = isinstance(loader, DataLoader | Sequence | Mapping | Tensor | np.ndarray)
    return isinstance(loader, Dataset) or (is_indexed and not is_other)


def kept_rows(keep: Any, n: int) -> list[int]:
    """Return the positions that the user's bool (n,) mask ``keep`` marks."""
    mask = as_tensor(keep, "keep")
    if mask.dtype != torch.bool or mask.shape != (n,):
        raise ValueError(
            f"keep must be a bool mask of shape ({n},); got {mask.dtype} {mask.shape}."
        )
    return mask.nonzero().flatten().tolist()


def count_examples(targets: Any) -> int:
    """Count the examples in a batch's targets, which may be a dict of columns."""
    while isinstance(targets, Mapping):
        targets = next(iter(targets.values()))
    return len(targets)


def take_rows(values: Any, rows: slice | list[int]) -> Any:
    """Select some rows of a tensor, an array or a list."""
    if isinstance(values, list | tuple) and isinstance(rows, list):
        return [values[i] for i in rows]
    return values[rows]


def cluster_word(fields: Fields) -> str:
    """Return what a sentence calls one cluster, such as "patient" for the key "patient_ids"."""
    match = _ID_KEY.fullmatch(fields.cluster) if isinstance(fields.cluster, str) else None
    if match is None:
        return "cluster"
    word = match[1].lower()
    if word.endswith("studies"):
        return word.removesuffix("ies") + "y"
    is_plural = word.endswith("s") and not word.endswith(("ss", "us", "is", "ies"))
    return word[:-1] if is_plural else word


def _read_ids(batch: Any, fields: Fields, first: int) -> SampleInfo:
    name = fields.name
    if name is None and isinstance(batch, Mapping):
        name = _name_key(batch)
    ids = {}
    for kind, field in (("cluster", fields.cluster), ("group", fields.group), ("name", name)):
        if field is None:
            continue
        ids[kind] = _get(batch, kind, field)
        if ids[kind] is None and kind != "name":
            raise ValueError(f"The {kind} id of example {first} is missing: the batch holds None.")
    return SampleInfo.of(ids.get("cluster"), ids.get("group"), ids.get("name"), first)


def _name_key(batch: Mapping[str, Any]) -> str | None:
    """Return the key of a list with one name for each example, if there is one."""
    sizes = {len(value) for value in batch.values() if getattr(value, "ndim", 0)}
    for key in _NAME_KEYS:
        # Require one name for each row of every array. A list of another length may describe the
        # whole batch, such as the path of the volume that it was cut from.
        if _are_texts(batch.get(key)) and sizes <= {len(batch[key])}:
            return key
    return None


def _get(batch: Any, name: str, field: Field) -> Any:
    """Return the part of ``batch`` that ``field`` selects. ``name`` is for the error message."""
    if callable(field):
        return field(batch)
    try:
        if isinstance(field, str) and not isinstance(batch, Mapping):
            return getattr(batch, field)
        return batch[field]
    except (LookupError, AttributeError, TypeError):
        raise ValueError(
            f"Fields({name}={field!r}) is not in the batch, {_describe(batch)}."
        ) from None


def _target_key(batch: Mapping[str, Any], inputs: Field, target_axes: int) -> str:
    """Choose the key of a dict's targets by its name, passing over the user's key ``inputs``."""
    labels = [key for key in _LABEL_KEYS if key in batch and key != inputs]
    masks = [key for key in _MASK_KEYS if key in batch and key != inputs]
    if masks:
        # Skip labels with too few axes for the task, such as an image's class beside its mask.
        labels = [key for key in labels if getattr(batch[key], "ndim", target_axes) >= target_axes]
    if not labels and len(masks) != 1:
        problem = f"any of {masks} may be the targets" if masks else 'there are no "labels"'
        raise ValueError(f"Each batch is {_describe(batch)}, in which {problem}. {_NAME_THE_PARTS}")

    chosen, *others = labels + masks
    # Warn only if another candidate has the same shape, of at least three axes. An attention mask,
    # or an entry of another shape, is taken to be an input.
    shape = getattr(batch[chosen], "shape", ())
    rivals = [key for key in others if getattr(batch[key], "shape", ()) == shape]
    if rivals and len(shape) > 2:
        warn(f"{chosen!r} is taken as the targets, and not {rivals[0]!r}. {_NAME_THE_PARTS}")
    return chosen


def _positions(batch: Any, fields: Fields) -> tuple[Field, Field]:
    """Find the inputs and then the targets of a tuple, as the first items that no field takes."""
    free = _free_positions(batch, fields)
    needed = (fields.inputs, fields.targets).count(None)
    if len(free) >= needed:
        # Items that are left over make the batch ambiguous, unless they are only names or paths,
        # or some field is a function, which may use any item.
        has_function = any(map(callable, vars(fields).values()))
        if has_function or all(_are_texts(batch[i]) for i in free[needed:]):
            if fields.inputs is None:
                targets = free[1] if fields.targets is None else fields.targets
                return free[0], targets
            if not callable(fields.inputs):
                return fields.inputs, free[0]
            if len(free) == 2:  # assume (raw inputs, targets), where the function reads item 0
                return fields.inputs, free[1]
    raise ValueError(
        f'Each batch must be (inputs, targets), or a dict with "labels"; got {_describe(batch)}. '
        "For one batch, pass [(inputs, targets)]. For several inputs, yield ((a, b), targets). "
        + _NAME_THE_PARTS
    )


def _free_positions(batch: Any, fields: Fields) -> list[int]:
    """List the positions in a tuple that no field selects, by index or by name."""
    if not isinstance(batch, tuple | list):
        return []
    names = dict(enumerate(getattr(batch, "_fields", ())))  # of a named tuple
    taken = vars(fields).values()
    free = []
    for i in range(len(batch)):
        spellings = (i, i - len(batch), names.get(i, i))
        if not any(spelling in taken for spelling in spellings):
            free.append(i)
    return free


def _are_texts(values: Any) -> bool:
    if not isinstance(values, tuple | list):
        return False
    return all(isinstance(value, str | PathLike) for value in values)


def _describe(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a dict of {list(batch)}"
    return f"{len(batch)} items" if isinstance(batch, tuple | list) else type(batch).__name__
