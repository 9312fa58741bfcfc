"""A data set in the place of a loader, whose items may be single examples or whole batches."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from ..errors import warn
from .data import Fields, unpack


class Items(Dataset[Any]):
    """Every ``step``-th item of a data set, which is still a data set."""

    def __init__(self, dataset: Any, start: int = 0, step: int = 1) -> None:
        self._dataset, self._start, self._step = dataset, start, step

    def __iter__(self) -> Iterator[Any]:
        dataset = self._dataset
        if hasattr(dataset, "__iter__") or not hasattr(dataset, "__len__"):
            return islice(dataset, self._start, None, self._step)
        return (dataset[i] for i in range(self._start, len(dataset), self._step))


def is_dataset(loader: object) -> bool:
    indexed = hasattr(loader, "__getitem__") and hasattr(loader, "__len__")
    other = isinstance(loader, DataLoader | Sequence | Mapping | Tensor | np.ndarray)
    return isinstance(loader, Dataset) or (indexed and not other)


def as_batches(dataset: Any, fields: Fields, attempt: Callable[[Any], object]) -> Iterable[Any]:
    """The items as they are if they are batches, and else each as a batch of one.

    ``attempt`` scores a batch, and so shows which of the two readings work.
    """
    items = iter(Items(dataset))
    if (first := next(items, None)) is None:
        return []
    every = chain([first], items)
    failure = _failure(attempt, _batch_of_one(first))
    if failure is not None:
        if _failure(attempt, first) is not None:
            raise failure
        are_batches = True
    else:
        inputs, targets = (
            list(getattr(x, "shape", ())) for x in unpack(_batch_of_one(first), fields)[:2]
        )
        # An item with one row means the same either way, and one with one axis is no batch.
        in_doubt = len(targets) > 2 and targets[1] > 1 and not isinstance(dataset, TensorDataset)
        if not in_doubt or _failure(attempt, first) is not None:
            return map(_batch_of_one, every)
        # Streams often batch for themselves, but three rows of pixels are a colour image.
        are_batches = isinstance(dataset, IterableDataset) and (len(inputs), inputs[1:2]) != (
            4,
            [3],
        )
    warn(
        f"The data set's items are read as {'batches' if are_batches else 'single examples'}. To "
        "say which they are, pass DataLoader(dataset), with batch_size=None for batches."
    )
    return every if are_batches else map(_batch_of_one, every)


def _failure(attempt: Callable[[Any], object], batch: Any) -> Exception | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            attempt(batch)
    except Exception as error:  # the model's own, of any kind
        return error
    return None


def _batch_of_one(item: Any, *, top: bool = True) -> Any:
    if isinstance(item, Tensor | np.ndarray):
        return item[None]
    if isinstance(item, Number | np.generic):
        return np.array([item])
    if isinstance(item, Mapping) and (top or "text" not in item):
        return {key: _batch_of_one(value, top=False) for key, value in item.items()}
    if isinstance(item, tuple | list) and (
        top or (item and all(isinstance(x, Tensor) for x in item))
    ):
        parts = [_batch_of_one(part, top=False) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
    return [item]
