"""What every task's files become: named examples, read batch by batch."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..predictors.base import Predictor
from ..transforms import rebuild
from .request import Request
from .text import FileError


class Images(NamedTuple):
    """A data set of images: relative paths and, unless masks are the labels, one row for each."""

    files: list[str]
    labels: np.ndarray | None = None
    class_names: list[str] | None = None


class Stored(Sequence[tuple[Any, Any]]):
    """A task's reader: a sequence of (scores, labels) batches, with None for absent labels.

    Attributes:
        options: The fields of a :class:`Request` that mean something to the task.
        names: One for each example, in order.
        class_names: One for each class, if known.
        where: The files that the latest batch came from, for error messages.
    """

    options: ClassVar[frozenset[str]]
    names: list[str]
    class_names: list[str] | None = None
    where = ""
    batch_size = 1
    holds_labels = False  # whether the file of scores may hold the labels too
    _reading = False

    def __len__(self) -> int:
        return math.ceil(len(self.names) / self.batch_size)

    def __getitem__(self, index: Any) -> Any:
        self._reading = False
        start = range(len(self))[index] * self.batch_size
        batch = self.read(slice(start, start + self.batch_size))
        self._reading = True
        return batch

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the files of the batch in hand in any ``ValueError`` raised during a pass."""
        try:
            yield
        except ValueError as error:
            if isinstance(error, FileError) or not self._reading:
                raise
            raise FileError(f"{self.where}: {error}") from None

    @abstractmethod
    def read(self, rows: slice) -> tuple[Any, Any]:
        """The scores and labels of some examples."""

    @classmethod
    @abstractmethod
    def open(cls, request: Request) -> tuple[Predictor, "Stored"]:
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

    @staticmethod
    def images(request: Request) -> Images | None:
        """The images at ``request.scores`` for a live model; None for a task that takes none."""
        return None
