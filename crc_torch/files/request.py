"""What a command or a config asks for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..calibration.guarantee import Guarantee
from ..guarantees.high_probability import HighProbability
from ..guarantees.quantile import Quantile
from ..tasks.hierarchy import Hierarchy
from ..transforms import Transform
from .formats.sheets import Sheet
from .read_options import ReadOptions
from .score_range import ScoreSummary

TENSOR_OPTIONS = frozenset({"labels", "logits", "grid", "transform", "check_alignment"})


@dataclass(frozen=True, kw_only=True)
class Request(ReadOptions):
    """Stored outputs and what to do with them. ``logits=None`` lets the whole input decide.

    ``reused`` names the options of the reading that come from a calibration, and is None while one
    is being made. Only then is anything inferred that changes what the scores mean.
    """

    reused: frozenset[str] | None = None
    task: str
    scores: str
    labels: str | None = None
    need_labels: bool = True
    alpha: float
    logits: bool | None = None
    grid: int | None = None
    transform: Transform | None = None
    guarantee: Guarantee | None = None
    check_alignment: bool = True
    multiclass: bool = False
    per_class: bool = False
    ignore_index: int | None = None
    resize: Literal["input", "none"] = "input"  # a map of another size gets a note of its own
    spatial_dims: int | None = None
    class_axis: int | None = None
    background: int | Literal["none"] | None = None
    object_coverage: float | None = None
    temperature: float = 1.0
    iou: float = 0.5
    classes: str | list[str] | None = None
    hierarchy: str | Hierarchy | None = None
    names: str | None = None

    def is_stated(self, option: str) -> bool:
        """Whether this very command gives it, so that it must apply."""
        return getattr(self, option) is not None and option not in (self.reused or ())

    def columns(self, sheet: Sheet, option: str) -> list[int]:
        """Those that ``option`` names. A calibration's may be absent from other files."""
        names = getattr(self, option)
        return (
            sheet.columns(names) if self.is_stated(option) else sheet.find(names) if names else []
        )

    def labels_path(self) -> Path:
        if self.labels is None:
            raise ValueError(f"The task {self.task} needs data.labels.")
        return Path(self.labels)

    def tensor_options(self, survey: ScoreSummary) -> dict[str, Any]:
        """The arguments that every predictor of tensors takes."""
        return {
            "alpha": self.alpha,
            "from_logits": survey.are_logits(
                self.scores, False if self.scale and self.logits is None else self.logits
            ),
            "grid": self.grid,
            "transform": self.transform,
            "guarantee": self.guarantee,
            "check_alignment": self.check_alignment,
        }


def guarantee_of(quantile: float | None, delta: float | None, method: Any) -> Guarantee | None:
    """The guarantee that a command's flags or a config's keys ask for."""
    if quantile is not None and delta is not None:
        raise ValueError("Choose one of quantile and delta.")
    if delta is not None:
        return HighProbability(delta=delta, method=method or "hoeffding-bentkus")
    if method is not None:
        raise ValueError("method needs delta.")
    return None if quantile is None else Quantile(beta=quantile)
