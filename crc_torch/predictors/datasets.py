"""A data set in the place of a loader. Its items may be single examples or whole batches."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, TensorDataset

from ..errors import warn
from .data import Fields, unpack


class Items(Dataset[Any]):
    """Every ``step``-th item of a data set. It is a data set too, and is read as one."""

    def __init__(self, dataset: Any, start: int = 0, step: int = 1) -> None:
        self._dataset = dataset
        self._start = start
        self._step = step

    def __iter__(self) -> Iterator[Any]:
        dataset = self._dataset
        if hasattr(dataset, "__iter__") or not hasattr(dataset, "__len__"):
            return islice(dataset, self._start, None, self._step)
        return (dataset[i] for i in range(self._start, len(dataset), self._step))


def as_batches(dataset: Any, fields: Fields, score: Callable[[Any], object]) -> Iterable[Any]:
    """Return the items as they are if they are batches, and otherwise each as a batch of one.

    Args:
        score: Runs the model and the task on a batch. It is tried on the first item as one example
            and, if need be, as a batch. There is a warning unless that item is plainly one example.
    """
    rest = iter(Items(dataset))
    first = next(rest, None)
    if first is None:
        return []
    items = chain([first], rest)

    error_as_example = _error_of(score, _batch_of_one(first))
    if error_as_example is not None:
        if _error_of(score, first) is not None:
            raise error_as_example
        are_batches = True
    else:
        example = unpack(_batch_of_one(first), fields)
        if not _may_be_batch(dataset, example.targets) or _error_of(score, first) is not None:
            return map(_batch_of_one, items)
        # Both readings work, so guess. An IterableDataset often yields whole batches, but an input
        # of shape (3, H, W) is more likely to be one image.
        are_batches = isinstance(dataset, IterableDataset) and not _is_colour_image(example.inputs)

    reading = "batches" if are_batches else "single examples"
    warn(
        f"The data set's items are read as {reading}. To say which they are, pass "
        "DataLoader(dataset), with batch_size=None for batches."
    )
    return items if are_batches else map(_batch_of_one, items)


def _may_be_batch(dataset: Any, targets: Any) -> bool:
    """Say whether an item could be several examples, from its ``targets`` as a batch of one."""
    shape = list(getattr(targets, "shape", ()))
    # Without the added axis, targets with a single row mean the same either way, and targets with
    # a single axis are taken for one example's. A TensorDataset is taken to hold single examples.
    return len(shape) > 2 and shape[1] > 1 and not isinstance(dataset, TensorDataset)


def _is_colour_image(inputs: Any) -> bool:
    shape = list(getattr(inputs, "shape", ()))
    return len(shape) == 4 and shape[1] == 3


def _error_of(score: Callable[[Any], object], batch: Any) -> Exception | None:
    """Try ``score(batch)`` with warnings silenced, and return what it raises, if anything."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            score(batch)
    except Exception as error:  # the model's own, which may be of any kind
        return error
    return None


def _batch_of_one(item: Any, *, is_whole: bool = True) -> Any:
    """Add a batch axis to an item, or to a part of one if not ``is_whole``.

    A part that is a list of answers, or a dict with their "text", belongs to one example. So it is
    wrapped in a list, and not taken apart.
    """
    if isinstance(item, Tensor | np.ndarray):
        return item[None]
    if isinstance(item, Number | np.generic):
        return np.array([item])
    if isinstance(item, Mapping) and (is_whole or "text" not in item):
        return {key: _batch_of_one(value, is_whole=False) for key, value in item.items()}
    if isinstance(item, tuple | list):
        holds_tensors = bool(item) and all(isinstance(part, Tensor) for part in item)
        if is_whole or holds_tensors:
            parts = [_batch_of_one(part, is_whole=False) for part in item]
            return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
    return [item]
