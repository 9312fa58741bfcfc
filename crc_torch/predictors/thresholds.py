"""A calibration's thresholds, as tensors that are ready to cut with."""

from typing import Any

import torch
from torch import Tensor

from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..calibration.strata import members
from ..errors import NotCalibratedError
from ..tensors import move
from . import quantization
from .task import Task


class Thresholds:
    """Not buffers: ``.half()`` would round those, and weight averaging would mix them.

    It also holds all else that ``forward`` needs of the calibration. A compiler that saw the
    calibration itself would compile again for each new one.
    """

    def __init__(self, result: Calibration, cuts: dict[str, list[Tensor]]) -> None:
        """``cuts`` holds each group's thresholds under its name, or the only ones under ""."""
        self.settings = result.settings
        self.grouped = bool(result.groups)
        self.cuts = cuts
        self._reason = result.reason
        parts = _by_name(result).items()
        self._reasons = {name: part.reason for name, part in parts if name not in cuts}

    @staticmethod
    def for_task(task: Task, result: Calibration) -> "Thresholds":
        by_group = {}
        for name, part in _by_name(result).items():
            if part.threshold is None:
                continue
            cuts, *rest = task.guarantee.cuts(part)
            cuts = cuts.to(getattr(torch, result.settings["dtype"]))
            if (levels := result.settings.get("levels")) and quantization.lowers_threshold(task):
                cuts = quantization.lowered(cuts, levels)
            # The set of everything also holds a probability that came out as −1e-9.
            by_group[name] = [cuts.where(cuts > task.scale.bottom, -torch.inf), *rest]
        return Thresholds(result, by_group)

    def check(self) -> None:
        if not self.cuts:
            raise NotCalibratedError(f"There is no threshold to use. {self._reason}")

    def move(self, device: torch.device | None) -> None:
        # A scalar on the CPU serves every device, and "meta" would forget the values.
        if device is not None and device.type not in ("meta", "mps"):
            for name, cuts in self.cuts.items():
                self.cuts[name] = [move(cut, device) if cut.ndim else cut for cut in cuts]

    def device(self) -> torch.device:
        return next((cuts[0].device for cuts in self.cuts.values()), torch.device("cpu"))

    def of(self, guarantee: Guarantee, weights: Tensor | None, groups: list[Any] | None) -> Tensor:
        """A batch's threshold: a scalar, (classes,), (n, 1) or (n, classes)."""
        if "" in self.cuts:
            return guarantee.threshold(self.cuts[""], weights)
        if groups is None:
            raise ValueError(
                f"Each of the groups {self._names()} has its own threshold. Give each example's "
                "group, as in predictor(x, groups=[…]) or fields=crc.Fields(group=…)."
            )
        present = list(members(groups))
        for name in present:
            if name in self._reasons:
                raise NotCalibratedError(f"Group {name} has no threshold. {self._reasons[name]}")
            if name not in self.cuts:
                raise ValueError(
                    f"The group {name!r} was never seen in calibration, so nothing is promised for "
                    f"it. The groups are {self._names()}."
                )
        found = [guarantee.threshold(self.cuts[name], weights) for name in present]
        column = torch.tensor([present.index(str(name)) for name in groups], dtype=torch.long)
        if found and found[0].ndim == 2:  # already one for each example
            return torch.cat(found, 1).gather(1, column[:, None].to(found[0].device))
        found = found or [next(iter(self.cuts.values()))[0]]
        return torch.stack(found).reshape(len(found), -1)[column]

    def _names(self) -> str:
        names = [*self.cuts, *self._reasons]
        return ", ".join(names[:20]) + ", …" * (len(names) > 20)


def _by_name(result: Calibration) -> dict[str, Calibration]:
    return {str(name): part for name, part in result.groups.items()} or {"": result}
