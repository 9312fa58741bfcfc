"""The one way from a model's outputs to scores, which calibration and prediction share."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration.alignment import AlignmentSample
from ..calibration.curve import Losses
from ..calibration.stats import BatchStats
from ..calibration.steps import Steps
from ..calibration.strata import SampleInfo
from ..errors import warn
from ..tensors import Shape, to_score_dtype
from . import quantization
from .data import Recorded, kept_rows, take_rows
from .task import Layout, Task

# A batch of more values than this is scored in slices, to bound the working memory. Each slice
# costs a device as many launches as a whole batch, so its budget is larger: 256 MB of float32.
_CPU_SLICE = 2**24
_DEVICE_SLICE = 2**26


class Scored(NamedTuple):
    """Some examples after the model has run."""

    scores: Any
    targets: Any
    steps: Losses
    rows: SampleInfo
    observed: BatchStats
    faults: dict[str, Tensor]
    scores_of: Callable[[slice], Any]  # the scores of some of them alone
    previews: Tensor | None
    outputs: Any

    def offer(self, task: Task, sample: AlignmentSample, counted: Tensor) -> None:
        """Offer these to the pass's sample. ``counted``: (n, classes), which have a loss."""
        if isinstance(self.outputs, list) and task.transforms:
            sample.offer_list(self.outputs)
        elif task.check_alignment:
            glimpse = partial(task.glimpse, self.outputs, self.targets)
            sample.offer(counted, glimpse, maps=task.target_axes > 2)


class Scoring:
    """``known`` holds the settings of the calibration in force, and is None while calibrating.

    ``columns`` is the size of the grid, and ``warned`` the doubts that need no second warning.
    """

    def __init__(
        self, task: Task, known: dict[str, Any] | None, columns: int, warned: set[str]
    ) -> None:
        self._task, self._known, self._columns, self._warned = task, known, columns, warned
        self._may_be_rounded = known is None and not task.from_logits

    def layout(self, outputs: Any, targets: Any, frame: Shape | None) -> Layout:
        known = self._known or {}
        layout = self._task.read_layout(outputs, targets, frame, self._known)
        expected, found = known.get("classes"), layout.facts.get("classes")
        if expected is not None and found is not None and expected != found:
            raise ValueError(f"The calibration is for {expected} classes; the scores have {found}.")
        if not torch.compiler.is_compiling():
            for option in sorted(layout.doubts.keys() - self._warned):
                warn(layout.doubts[option])
                self._warned.add(option)
        return layout

    def cast(self, outputs: Any) -> Any:
        """Outputs in the dtype that they are compared in."""
        if not isinstance(outputs, Tensor):
            return outputs
        # Comparing in the narrower of two dtypes keeps ties, and so can only enlarge a set.
        return (
            outputs.float()
            if (self._known or {}).get("dtype") == "float32"
            else to_score_dtype(outputs)
        )

    def scores(self, layout: Layout, outputs: Any, most: dict[str, Any] | None = None) -> Any:
        """The scores of some of the layout's outputs, once cast. ``most`` gains what they show."""
        task, levels = self._task, (self._known or {}).get("levels")

        def score(values: Any) -> Any:
            if levels and not quantization.lowers_threshold(task):
                values = quantization.rounded(values, levels)
            elif most is not None and self._may_be_rounded and isinstance(values, Tensor):
                most["levels"] = found = quantization.levels_of(values)
                self._may_be_rounded = not (found.is_cpu and found > max(quantization.LEVELS))
            return task.scores(values)

        return layout.scores(outputs, score)

    def slices(self, batches: Iterable[Recorded]) -> Iterator[list[Scored]]:
        """The batches in slices, each with one entry for each view of its batch."""
        for batch in batches:
            yield from self._slices(batch)

    def served(self, batches: list[Recorded], sets: Any) -> Iterator[Losses]:
        """The steps of one batch, cut as its served ``sets`` were. It may be split by example."""
        task = self._task
        for i, batch in enumerate(batches):
            ((outputs, frame),) = batch.views
            layout = self.layout(*task.read_pair(outputs, batch.targets), frame)
            is_split = len(batches) > 1 or (isinstance(outputs, Tensor) and task.is_ragged(sets))
            if is_split and len(sets) != len(batches):
                raise ValueError(f"There are {len(sets)} sets for {len(batches)} examples.")
            scores = self.scores(layout, self.cast(layout.outputs))
            yield task.served_steps(sets[i][None] if is_split else sets, scores, layout)

    def _slices(self, batch: Recorded) -> Iterator[list[Scored]]:
        layouts = [
            self.layout(*self._task.read_pair(outputs, batch.targets), frame)
            for outputs, frame in batch.views
        ]
        outputs = layouts[0].outputs
        n = len(outputs)
        kept = None if batch.keep is None else kept_rows(batch.keep, n)
        batch.rows.check(n, kept)
        # A cell of a loss table takes several float64 on its way.
        cells = 8 * self._columns * (outputs.shape[1] if self._task.per_class else 1)
        width = layouts[0].width
        on_device = isinstance(outputs, Tensor) and not outputs.is_cpu
        budget = _DEVICE_SLICE if on_device else _CPU_SLICE
        size = max(1, n if width is None else budget // max(1, width + cells))
        for start in range(0, n if kept is None else len(kept), size):
            span = slice(start, start + size)
            rows = span if kept is None else _as_slice(kept[span])
            yield [self._scored(layout, rows, batch) for layout in layouts]

    @torch.no_grad()
    def _scored(self, layout: Layout, at: slice | list[int], batch: Recorded) -> Scored:
        task, targets = self._task, take_rows(layout.targets, at)
        outputs = self.cast(take_rows(layout.outputs, at))
        faults, most = task.output_faults(outputs), dict(layout.most)
        scores = self.scores(layout, outputs, most)
        steps = layout.steps(scores, targets, task.steps)
        if (
            task.transform is not None
            and task.scale.bounded
            and isinstance(steps, Steps)
            and steps.scores.numel()
        ):
            low, high = steps.scores.aminmax()
            faults["The transform gave NaN or a score outside [0, 1]."] = ~(
                (low >= 0) & (high <= 1)
            )

        def scores_of(some: slice) -> Any:
            return self.scores(layout, take_rows(outputs, some))

        observed = BatchStats(layout.facts, most, {} if self._known else task.sums(scores, targets))
        previews = None if batch.previews is None else batch.previews[at]
        rows = batch.rows.take(at)
        return Scored(scores, targets, steps, rows, observed, faults, scores_of, previews, outputs)


def _as_slice(rows: list[int]) -> slice | list[int]:
    """Padding comes last, so kept rows are mostly one run, which needs no copy and no sync."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
