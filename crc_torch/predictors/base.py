"""The predictor: it runs the model, and passes batches to the task and the engine."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .. import _compat, _pickling
from ..calibration.accumulators import Accumulator, new_accumulator
from ..calibration.checks import DeferredChecks, merge_faults
from ..calibration.distributed import Collectives, ProcessGroup
from ..calibration.grid import Grid
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, warn_if_weak
from ..calibration.solver import RiskTarget
from ..calibration.strata import Ids, SampleInfo, is_one_id
from ..errors import warn
from ..guarantees.mean import Mean
from ..tensors import Array, move
from ..transforms import Learned, Transform
from . import options, pickling
from .data import Batch, Fields, Recorded
from .datasets import as_batches, is_dataset
from .evaluation import Evaluation
from .feed import Feed
from .fingerprint import Fingerprint
from .fitting import Collector, Fit
from .judging import Judge
from .model import Model, Runner, is_lone_dict, keywords_for, on_cpu
from .scoring import Scored, Scoring
from .sharding import needs_step
from .solving import solve
from .state import Calibrated, after_loading
from .task import NOT_FITTED, Baseline, Select
from .thresholds import Thresholds


class Predictor(Calibrated):
    """Wraps a model so that it returns sets whose expected loss is at most ``alpha``.

    For a task of your own, subclass this and write :meth:`steps`.

    Args:
        model: A module, any callable, or ``None`` where the inputs are stored outputs.
        alpha: The risk to promise.
        from_logits: Whether the outputs are logits or probabilities. It is never guessed.
        grid: ``None`` for the exact threshold. A number of evenly spaced λ, or a tensor of them,
            for constant memory.
        select: The index, key or function that finds the scores among several outputs.
        transform: One of :mod:`crc_torch.transforms`, applied to the probabilities.
        guarantee: What to promise, if not the expected loss.
        modules: The networks that a callable uses, for eval mode and :meth:`is_current`. By
            default, those that its code names and those that run in its first call.
        fields: Where a loader's batches hold their inputs, targets, clusters and groups.
        check_alignment: Warn if, on a small sample, the scores say nothing about the labels.

    >>> class Recall(crc.Predictor):
    ...     def steps(self, scores, targets):
    ...         return crc.Steps(scores, targets.bool())
    >>> Recall(alpha=0.1).calibrate([(torch.arange(100.0)[:, None], torch.ones(100, 1))]).threshold
    9.0
    """

    _weights_seen: Fingerprint | None  # the weights that gave the batches so far
    _options_seen: dict[str, Any]  # and the options
    _fit_seen: Fit | None = None  # and the learned transform

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
    ) -> None:
        super().__init__(model, modules)
        self.check_alignment = bool(check_alignment)
        self.alpha = RiskTarget(alpha, self.bound).alpha
        self.from_logits, self.select, self.transform = bool(from_logits), select, transform
        self._grid, self.guarantee = grid, Mean() if guarantee is None else guarantee
        self._weigher, self.fields = Runner(), Fields() if fields is None else fields
        if not isinstance(self.fields, Fields):
            raise ValueError(f"fields must be a crc_torch.Fields; got {fields!r}.")
        self.reset()

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The sets for a batch. Takes whatever the model takes.

        Where each group has its own threshold, ``groups=`` names each example's, or one for all.
        """
        scoring, groups = self._scoring(deployed=True), None
        if self._is_grouped():
            groups, key = kwargs.pop("groups", None), self.fields.group
            if groups is None and is_lone_dict(args, kwargs) and key in args[0]:
                groups, args = args[0][key], ({k: v for k, v in args[0].items() if k != key},)
        elif "groups" in kwargs and not keywords_for(self.model, {"groups": None}):
            raise ValueError("groups= was given, but the calibration was made without groups.")
        with torch.no_grad():
            outputs, frame, weights = self._feed().predict(args, kwargs)
            layout = scoring.layout(outputs, None, frame)
            if groups is not None:
                groups = _for_each(groups, outputs)
            threshold, like = self._threshold(weights, groups), scoring.cast(layout.outputs)
            if isinstance(like, Tensor):
                threshold = threshold.to(like.dtype)
                threshold = move(threshold, like.device) if threshold.ndim else threshold
            return layout.restore(self.sets(scoring.scores(layout, like), threshold))

    def calibrate(self, loader: Iterable[Any], *, group: ProcessGroup = None) -> Calibration:
        """Choose the threshold from held-out ``(inputs, targets)`` batches.

        With a process ``group``, each rank passes its own shard and all get the same result. If
        anything fails, the earlier calibration stands. A learned transform is fitted first, which
        reads the loader twice.
        """
        accumulator, ranks, scorer = self._new_accumulator(), Collectives(group), self
        self._warned.clear()
        if isinstance(self.transform, Learned):
            if isinstance(loader, Iterator):
                with ranks.fail_together():
                    loader = list(self._recorded(loader, ranks, previews=False))
            scorer = self._fit(loader, ranks, lambda n: n)
        with ranks.fail_together():
            batches = scorer._unfitted(self._run(loader, "Calibrating", ranks), same=True)
            for views in scorer._scoring().slices(batches):
                self._accumulate(accumulator, views)
        result = self._stamp(solve(self, accumulator, self.alpha, ranks, scorer._fit_seen))
        accumulator.move_to_host()  # it stays for compute(), and training needs the device
        self._deploy(result)
        self._accumulator = accumulator
        self._sharded = ranks.size > 1
        self._weights_seen = self._weights_then
        self._options_seen, self._fit_seen = options.snapshot(self), scorer._fit_seen
        return warn_if_weak(result)

    def update(
        self,
        outputs: Any,
        targets: Any,
        *,
        inputs: Any = None,
        keep: Array | None = None,
        clusters: Ids | None = None,
        groups: Ids | None = None,
    ) -> None:
        """Add one batch of the model's outputs, which must come from eval mode.

        ``inputs`` is what the model was given: covariate shift needs it, and segmentation resizes
        to it. ``keep`` is a bool mask of the rows that count. ``clusters`` and ``groups`` hold an
        id for each example, as in :class:`Fields`.
        """
        if self.guarantee.variants():
            raise ValueError("Adversarial must run the model itself: use calibrate(loader).")
        for kind, ids in (("cluster", clusters), ("group", groups)):
            if ids is None and getattr(self.fields, kind) is not None:
                raise ValueError(f"The predictor has a {kind} field, so update needs {kind}s=.")
        accumulator = self._so_far()
        info = SampleInfo.of(clusters, groups, first=accumulator.stats.n_seen)
        batch = Batch(inputs, targets, info, keep, outputs)
        self._check_fit_seen()
        # A batch may come in several slices, and an error in one must leave all of them out.
        pending = accumulator.empty_like()
        for views in self._scoring().slices(self._unfitted(self._feed().given(batch), same=False)):
            self._accumulate(pending, views)
        accumulator.merge(pending)
        self._weights_seen = self._weights_seen or self._fingerprint()

    def compute(self, *, alpha: float | None = None, group: ProcessGroup = None) -> Calibration:
        """Calibrate on the batches so far, at the predictor's α or another, with no model run."""
        self._deploy(result := self._solve_so_far(alpha, group), self._weights_seen)
        self._sharded = Collectives(group).size > 1
        return warn_if_weak(result)

    def calibration_at(self, alpha: float, *, group: ProcessGroup = None) -> Calibration:
        """What ``compute(alpha=alpha)`` would deploy. It changes nothing."""
        return warn_if_weak(self._solve_so_far(alpha, group))

    def reset(self) -> None:
        """Forget the batches so far, and free their memory. The calibration stays."""
        self._accumulator, self._sharded = self._new_accumulator(), False
        self._warned = set()
        self._weights_seen = None

    def losses(
        self,
        outputs: Any,
        targets: Any,
        *,
        inputs: Any = None,
        groups: Ids | None = None,
        sets: Any = None,
    ) -> Tensor:
        """float64 (n,): the loss of each deployed set, NaN where there is none. Changes nothing.

        With ``per_class`` it is (n, classes). ``sets``, as ``forward`` returned them, are judged in
        the place of the deployed ones. The other arguments are those of :meth:`update`.
        """
        batch = Batch(inputs, targets, SampleInfo.of(groups=groups), outputs=outputs)
        losses = self._judge().losses(self._feed().given(batch), sets)
        return losses if self.per_class else losses[:, 0]

    def evaluate(self, loader: Iterable[Any], *, group: ProcessGroup = None) -> Evaluation:
        """The risk and size of the sets that ``forward`` returns for ``(inputs, targets)``."""
        return self._evaluations(loader, Collectives(group), [self._judge()])[0]

    def extra_repr(self) -> str:
        if self.calibration is None:
            return f"alpha={self.alpha:g}, not calibrated"
        return f"alpha={self.calibration.alpha:g}, threshold={self.calibration.threshold}"

    def __getstate__(self) -> dict[str, Any]:
        """Give the private parts as plain values, so that a pickle outlives their classes."""
        state = _pickling.without_own_hook(super().__getstate__())
        for name in pickling.PRIVATE:
            state.pop(name, None)
        return state | {"_crc_torch": pickling.to_record(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(_compat.upgrade_predictor(state))
        record = state.pop("_crc_torch")
        super().__setstate__(state)
        _pickling.restore_own_hook(self, after_loading)
        pickling.restore(self, record)

    # For tools such as the trials.

    def record(self, loader: Iterable[Any]) -> Iterator[Recorded]:
        """Run the model once. A list of the results, which are on the CPU, replaces the loader."""
        return self._recorded(loader, None, previews=True)

    def fitted(
        self, batches: Sequence[Any], among: Callable[[int], int], clusters: Ids | None = None
    ) -> tuple[Self, Tensor]:
        """A twin whose learned transform is fitted, and bool (examples,): those it has seen.

        They are a third of ``among(n)``, of the n examples or clusters that have a loss.
        """
        twin = self._fit(batches, Collectives(), among, SampleInfo.of(clusters).clusters)
        assert twin._fit_seen is not None
        return twin, torch.tensor([key in twin._fit_seen.aside for key in twin._fit_seen.seen])

    def scored(self, loader: Iterable[Any]) -> Iterator[list[Scored]]:
        """Slices of examples as calibration sees them: as given, and under each perturbation."""
        faults = DeferredChecks()
        for views in self._scoring().slices(self._run(loader, "Scoring")):
            for view in views:
                faults.add(view.faults)
            yield views
            for view in views:
                faults.add(view.steps.checks(self.bound))
        faults.raise_any()

    def as_deployed(self, outputs: Any, targets: Any, *, inputs: Any = None) -> Iterator[Scored]:
        """Slices of one batch of outputs, as the calibration in force scores them."""
        batches = self._feed().given(Batch(inputs, targets, outputs=outputs))
        return (views[0] for views in self._scoring(deployed=True).slices(batches))

    def at(self, threshold: float) -> Self:
        """A light twin that scores as the calibration in force does, cut at ``threshold``."""
        self._in_force()
        assert self._calibration is not None
        twin = copy.copy(self)
        twin._calibration = replace(self._calibration, threshold=threshold)
        twin._thresholds = Thresholds.for_task(self, twin._calibration)
        return twin

    def fixed_grid(self) -> Grid | None:
        """The λ that calibration chooses among; None where it is exact."""
        grid = self._grid
        if grid is None and not self.guarantee.searchable:
            if not self.scale.bounded:
                raise ValueError(f"{self.guarantee} needs a fixed grid: pass grid= a tensor of λ.")
            grid = self.guarantee.default_grid(self.scale)
        return None if grid is None else Grid.of(grid, self.scale, to_everything=True)

    def variant(self, threshold: float | None = None, **options: object) -> Self:
        """An uncalibrated twin with other ``options``, cut at ``threshold`` with no promise."""
        twin = copy.copy(self)
        twin._modules, twin.calibration = dict(self._modules), None
        twin._fitted = self._fitted
        for name, value in options.items():
            setattr(twin, name, value)
        twin.reset()
        if threshold is not None:
            cut = Calibration(
                lambda_hat=twin.scale.lambda_of(threshold),
                threshold=threshold,
                alpha=twin.alpha,
                n=0,
                bound=twin.bound,
                empirical_risk=0.0,
                floor=0.0,
                feasible=False,
                guarantee="None.",
                settings={"dtype": "float64"},
            )
            twin._deploy(twin._stamp(cut))
        twin._warned = self._warned
        return twin

    @contextmanager
    def converting(self, convert: Callable[[Any], Any]) -> Iterator[None]:
        """Within this, the model's arguments pass through ``convert``, such as a trainer's cast."""
        runner = self._runner
        before, runner.convert = runner.convert, convert
        try:
            yield
        finally:
            runner.convert = before

    def uncalibrated(self, loader: Iterable[Any]) -> tuple[str, Evaluation] | None:
        """The task's :meth:`baseline` in words, and what it gives on ``loader``."""
        usual = self._usual()
        return usual and (usual[0], usual[1].evaluate(loader))

    def beside_baseline(
        self, loader: Iterable[Any]
    ) -> tuple[Evaluation, tuple[str, Evaluation] | None]:
        """:meth:`evaluate` and :meth:`uncalibrated`, in one pass."""
        if (usual := self._usual()) is None:
            return self.evaluate(loader), None
        own, plain = self._evaluations(loader, Collectives(), [self._judge(), usual[1]._judge()])
        return own, (usual[0], plain)

    def _usual(self) -> tuple[str, Self] | None:
        if (given := self.baseline()) is None:
            return None
        usual = Baseline(*given)
        guarantee = Mean() if self.guarantee.per_example else self.guarantee
        twin = self.variant(usual.threshold, transform=usual.transform, guarantee=guarantee)
        return usual.usage, twin

    # From a loader to steps.

    def _feed(self) -> Feed:
        return Feed(self, self.fields, self._runner, self._weigher)

    def _run(
        self,
        loader: Iterable[Any],
        action: str,
        ranks: Collectives | None = None,
        *,
        previews: bool = False,
    ) -> Iterator[Recorded]:
        steps = ranks and needs_step(loader, self.networks(), ranks, is_dataset=is_dataset(loader))
        in_step = ranks if steps else None
        if is_dataset(loader):
            probe = self.variant(transform=None) if isinstance(self.transform, Learned) else self
            loader = as_batches(loader, self.fields, lambda batch: list(probe.scored([batch])))
        return self._feed().run(loader, action, in_step, previews=previews)

    def _recorded(
        self, loader: Iterable[Any], ranks: Collectives | None, *, previews: bool
    ) -> Iterator[Recorded]:
        for batch in self._run(loader, "Running the model", ranks, previews=previews):
            yield batch._replace(views=[(on_cpu(outputs), frame) for outputs, frame in batch.views])

    def _fit(
        self,
        loader: Iterable[Any],
        ranks: Collectives,
        among: Callable[[int], int],
        clusters: list[Any] | None = None,
    ) -> Self:
        """A twin with newly fitted weights, so that a failure leaves this predictor as it was."""
        assert isinstance(self.transform, Learned)
        twin, collector = self.variant(), Collector(self, self.transform, clusters)
        twin._fitted = _unchanged
        with ranks.fail_together():
            collector.read(twin._run(loader, "Fitting", ranks), twin._scoring())
        twin._fit_seen = collector.finish(ranks, among)
        twin._fitted = self._fit_of(twin._fit_seen.weights)
        return twin

    def _unfitted(self, batches: Iterator[Recorded], *, same: bool) -> Iterator[Recorded]:
        fit = self._fit_seen if isinstance(self.transform, Learned) else None
        return batches if fit is None else fit.rest(batches, same=same)

    def _check_fit_seen(self) -> None:
        """Batches are scored with the weights in force, which may have been loaded."""
        if not isinstance(self.transform, Learned):
            return
        if self._calibration is None or "fitted" not in self._calibration.settings:
            raise ValueError(NOT_FITTED)
        weights = self._calibration.settings["fitted"]
        if self._fit_seen is None or self._fit_seen.weights != weights:
            if self._weights_seen is not None:
                raise ValueError(
                    "The transform was fitted anew since the first of these batches. Call reset()."
                )
            self._fit_seen = Fit(weights, self._calibration.n_fitted)

    def _scoring(self, *, deployed: bool = False) -> Scoring:
        if deployed:
            return Scoring(self, self._in_force().settings, 0, self._warned)
        return Scoring(self, None, self._columns, self._warned)

    def _judge(self) -> Judge:
        scoring = self._scoring(deployed=True)
        assert self._calibration is not None and self._thresholds is not None
        for doubt in options.other_loss(self, self._calibration):
            warn(doubt)
        return Judge(self, scoring, self._thresholds, self._calibration)

    # From steps to a calibration, and back.

    def _new_accumulator(self) -> Accumulator:
        options.check_options(self)
        grid = self.fixed_grid()
        self._columns = 0 if grid is None else len(grid)
        return new_accumulator(self.scale, grid, self.guarantee, self.bound)

    def _so_far(self) -> Accumulator:
        """The accumulator of the batches so far, which must belong to the present options."""
        if self._weights_seen is None:
            self._accumulator, self._options_seen = self._new_accumulator(), options.snapshot(self)
        elif names := options.changed(self._options_seen, self):
            raise ValueError(
                f"{', '.join(names)} changed since the first of these batches. Call reset() "
                "before a new pass, or calibrate(loader)."
            )
        return self._accumulator

    def _accumulate(self, accumulator: Accumulator, views: list[Scored]) -> None:
        view = views[0]
        faults = merge_faults(*(view.faults for view in views))
        losses = [view.steps for view in views]
        has_loss = accumulator.update(losses, view.rows, view.observed, faults)
        view.offer(self, accumulator.sample, has_loss)

    def _solve_so_far(self, alpha: float | None, group: ProcessGroup) -> Calibration:
        if self._sharded and group is None:
            raise ValueError("This rank holds only its shard: pass group= again, on every rank.")
        alpha = self.alpha if alpha is None else alpha
        result = self._stamp(solve(self, self._so_far(), alpha, Collectives(group), self._fit_seen))
        if self._weights_seen is not None and self._weights_seen.matches(self.networks()) is False:
            warn(
                "The weights have changed since the first of these batches, so the threshold does "
                "not hold for them. Call reset() before a new pass, or calibrate(loader)."
            )
        return result

    def _evaluations(
        self, loader: Iterable[Any], ranks: Collectives, judges: list[Judge]
    ) -> list[Evaluation]:
        """What each of ``judges`` finds in one pass."""
        with ranks.fail_together():
            for batch in self._run(loader, "Evaluating", ranks):
                for judge in judges:
                    judge.add(batch)
            mine = [judge.measured() for judge in judges]
        verdicts = []
        for judge, *found in zip(judges, *ranks.gather(mine), strict=True):
            verdicts.append(judge.verdict([part for some in found for part in some]))
        return verdicts


def _for_each(groups: Any, outputs: Any) -> list[Any] | None:
    """``forward``'s groups, one for each example of a batch whose size may be unknown."""
    n = len(outputs) if isinstance(outputs, (Tensor, list)) else None
    rows = SampleInfo.of(groups=[groups] * (n or 1) if is_one_id(groups) else groups)
    return rows.check(len(rows.groups or ()) if n is None else n).groups


def _unchanged(probabilities: Tensor) -> Tensor:
    return probabilities
