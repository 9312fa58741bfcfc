"""A data set in the place of a loader, whose items may be single examples or whole batches."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .fields import Fields, unpack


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
    """Each item as a batch of one, unless ``attempt`` shows that the items are batches already."""
    items = iter(Items(dataset))
    if (first := next(items, None)) is None:
        return []
    every = chain([first], items)
    try:
        with warnings.catch_warnings(action="ignore"):
            attempt(_batch_of_one(first))
    except Exception as error:  # the model's own, of any kind
        try:
            with warnings.catch_warnings(action="ignore"):
                attempt(first)
        except Exception:
            raise error from None
        warnings.warn(
            "The data set's items do not work as single examples, and are read as batches. To "
            "confirm that, pass DataLoader(dataset, batch_size=None).",
            stacklevel=2,
        )
        return every
    inputs, targets = (list(getattr(part, "shape", ())) for part in unpack(first, fields)[:2])
    # Three axes with few channels are one image in any usual data set.
    if (
        len(targets) > 2
        and inputs[:1] == targets[:1]
        and targets[0] > (4 if len(inputs) == 3 else 1)
    ):
        warnings.warn(
            f"The data set's items, with targets of shape {tuple(targets)}, are read as single "
            "examples. Pass DataLoader(dataset) to confirm that, with batch_size=None for batches.",
            stacklevel=2,
        )
    return map(_batch_of_one, every)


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
