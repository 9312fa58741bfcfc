"""What a command or a config asks for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..calibration.guarantee import Guarantee
from ..tasks.hierarchy import Hierarchy
from ..transforms import Transform
from .survey import Survey
from .text import FileError, note

TENSOR_OPTIONS = frozenset({"labels", "logits", "grid", "transform"})


@dataclass(frozen=True, kw_only=True)
class Request:
    """Stored outputs and what to do with them. ``logits=None`` lets the whole input decide."""

    task: str
    scores: str
    labels: str | None = None
    need_labels: bool = True
    alpha: float
    logits: bool | None = None
    grid: int | None = None
    transform: Transform | None = None
    guarantee: Guarantee | None = None
    multiclass: bool = False
    per_class: bool = False
    ignore_index: int | None = None
    temperature: float = 1.0
    classes: str | list[str] | None = None
    hierarchy: str | Hierarchy | None = None
    names: str | None = None

    def labels_path(self) -> Path:
        if self.labels is None:
            raise ValueError(f"The task {self.task} needs data.labels.")
        return Path(self.labels)

    def tensor_options(self, survey: Survey) -> dict[str, Any]:
        """The arguments that every predictor of tensors takes."""
        logits = not survey.in_unit_interval if self.logits is None else self.logits
        span = f"{self.scores}: the scores run from {survey.low:g} to {survey.high:g}"
        if not logits and not survey.in_unit_interval:
            raise FileError(
                f"{span}, but probabilities in [0, 1] are expected (from_logits=False)."
            )
        if logits and survey.in_unit_interval:
            note(f"{span} like probabilities, but are read as logits.")
        if survey.binary:
            note(
                f"{self.scores}: the scores are already binary, like 0/1, so there is no threshold "
                "to tune. Are --scores and --labels swapped, or were the scores cut before saving?"
            )
        return {
            "alpha": self.alpha,
            "from_logits": logits,
            "grid": self.grid,
            "transform": self.transform,
            "guarantee": self.guarantee,
        }
