"""What every task's files become: named examples, read batch by batch."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..predictors.base import Predictor
from ..predictors.data import Fields
from ..transforms import rebuild
from .formats.text import FileError
from .ids import read_ids
from .maps.sources import Pictures
from .request import Request

_TAKEN = ("scores", "labels", "name", "group")


class Images(NamedTuple):
    """A data set of images: relative paths and, unless masks are the labels, one row for each."""

    files: list[str]
    labels: np.ndarray | None = None
    class_names: list[str] | None = None


class FileDataset(Sequence[tuple[Any, Any]]):
    """A task's reader: a sequence of (scores, labels) batches, with None for absent labels.

    Attributes:
        options: The fields of a :class:`Request` that mean something to the task.
        names: One for each example, in order.
        class_names: One for each class, if known.
        reading: The options of the reading that were inferred, and hold for other files too.
        where: The files that the latest batch came from, for error messages.
    """

    options: ClassVar[frozenset[str]]
    names: list[str]
    reading: Mapping[str, Any] = MappingProxyType({})
    class_names: list[str] | None = None
    groups: list[Any] | None = None
    where = ""
    batch_size = 1
    has_pictures = False  # whether a report draws over images
    holds_labels = False  # whether the file of scores may hold the labels too
    _in_pass = False

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, index: Any) -> Any:
        self._in_pass = False
        batch = self.read(self.spans[index])
        self._in_pass = True
        return batch

    @cached_property
    def spans(self) -> list[slice]:
        """The examples of each batch."""
        size = self.batch_size
        return [slice(start, start + size) for start in range(0, len(self.names), size)]

    def with_ids(self, predictor: Predictor, clusters: str | None, groups: str | None) -> "Batches":
        """Read the ids that the arguments name, and tell ``predictor`` where batches hold them."""
        keys: dict[str, str | None] = {"cluster": None, "group": None}
        columns = {"name": self.names}
        for kind, spec in (("cluster", clusters), ("group", groups)):
            if spec is not None:
                ids = read_ids(spec, kind, self.names)
                # A promise calls a cluster by its key.
                key = ids.word if kind == "cluster" and ids.word not in _TAKEN else kind
                keys[kind], columns[key] = key, ids.values
        self.groups = columns.get("group")
        predictor.fields = Fields(inputs="scores", targets="labels", name="name", **keys)
        return Batches(self, columns)

    def sets(self, predictor: Predictor) -> Iterator[Any]:
        """The predictor's sets, batch by batch."""
        for span, (scores, _) in zip(self.spans, self, strict=True):
            groups = self.groups and self.groups[span]
            yield predictor(scores, **({"groups": groups} if groups else {}))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the files of the batch in hand in any ``ValueError`` raised during a pass."""
        try:
            yield
        except ValueError as error:
            if isinstance(error, FileError) or not self._in_pass:
                raise
            raise FileError(f"{self.where}: {error}") from None

    @abstractmethod
    def read(self, rows: slice) -> tuple[Any, Any]:
        """The scores and labels of some examples."""

    @classmethod
    @abstractmethod
    def open(cls, request: Request) -> tuple[Predictor, "FileDataset"]:
        """The predictor and the data that ``request`` describes."""

    @classmethod
    def requested(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """The fields of the request that a calibration with these ``settings`` came from."""
        options = {key: settings[key] for key in cls.options & settings.keys()}
        if "logits" in cls.options:
            options["logits"] = settings["from_logits"]
        return options | {"transform": rebuild(settings["transform"])}

    def remarks(self) -> dict[str, Any]:
        """What a calibration should remember of these files."""
        return {}

    @abstractmethod
    def write(self, predictor: Any, out: Path, inputs: list[Any]) -> None:
        """Write the sets in the form that ``out`` asks for, and over none of the ``inputs``."""

    @classmethod
    def pictures(cls, spec: str, names: list[str]) -> Mapping[int, np.ndarray]:
        """The images at ``spec`` that a report draws over, by their example's place."""
        if not cls.has_pictures:
            raise ValueError("Only masks and boxes are drawn over images.")
        return Pictures(spec, names)

    def backdrops(self) -> Mapping[int, Any] | None:
        """What a report draws over, where the files themselves hold it."""
        return None

    @staticmethod
    def images(request: Request) -> Images | None:
        """The images at ``request.scores`` for a live model; None if it takes questions."""
        raise ValueError(f"A config runs no model for the task {request.task}. Give data.scores.")


class Batches(Sequence[dict[str, Any]]):
    """A reader's batches as dicts, with ``columns`` that have an entry for each example."""

    def __init__(self, data: FileDataset, columns: dict[str, list[Any]]) -> None:
        self._data, self._columns = data, columns

    def __len__(self) -> int:
        return len(self._data)

    def __getitem__(self, index: Any) -> Any:
        (scores, labels), span = self._data[index], self._data.spans[index]
        rows = {key: ids[span] for key, ids in self._columns.items()}
        return {"scores": scores, "labels": labels} | rows
