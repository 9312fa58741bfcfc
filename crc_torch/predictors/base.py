"""The predictor: it runs the model, and passes batches to the task and the engine."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..calibration.checks import Faults, either
from ..calibration.grid import Grid
from ..calibration.guarantee import Guarantee
from ..calibration.ranks import Group, Ranks
from ..calibration.result import Calibration, announce
from ..calibration.rule import Goal
from ..calibration.steps import CUT
from ..calibration.tally import Reduced, Tally
from ..guarantees.mean import Mean
from ..tensors import Array, Shape, move
from ..transforms import Transform, describe
from . import options
from .batches import Recorded, batches
from .datasets import as_batches, is_dataset
from .evaluation import Evaluation, summarize
from .fields import Batch, Fields
from .modules import Model
from .outputs import Select
from .running import Call, Runner, attacking, is_lone_dict, on_cpu, own_copy
from .scoring import Scored, Scoring
from .state import Calibrated
from .weights import Fingerprint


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
        fields: Where a loader's batches hold their inputs and targets, if not in the usual places.
    """

    _weights_seen: Fingerprint | None  # the weights that gave the batches so far
    _options_seen: dict[str, Any]  # and the options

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
    ) -> None:
        super().__init__(model, modules)
        self.alpha = Goal(alpha, self.bound).alpha
        self.from_logits, self.select, self.transform = bool(from_logits), select, transform
        self._grid, self.guarantee = grid, Mean() if guarantee is None else guarantee
        self._weigher, self.fields = Runner(), Fields() if fields is None else fields
        if not isinstance(self.fields, Fields):
            raise ValueError(f"fields must be a crc_torch.Fields; got {fields!r}.")
        self.reset()

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The sets for a batch. Takes whatever the model takes."""
        scoring = self._scoring(deployed=True)
        key = self.fields.inputs
        if isinstance(key, str) and is_lone_dict(args, kwargs) and key in args[0]:
            args = self._arguments(args[0][key])
        with torch.no_grad():
            returned, call = self._runner.run(self.model, args, kwargs)
            outputs = self.read_outputs(returned)
            layout = scoring.layout(outputs, None, self._frame(call))
            threshold, like = self._threshold(self._weights(call, outputs)), layout.outputs
            if isinstance(like, Tensor):
                threshold = threshold.to(like.dtype)
                threshold = move(threshold, like.device) if threshold.ndim else threshold
            return layout.restore(self.sets(scoring.scores(layout, layout.outputs), threshold))

    def calibrate(self, loader: Iterable[Any], *, group: Group = None) -> Calibration:
        """Choose the threshold from held-out ``(inputs, targets)`` batches.

        With a process ``group``, each rank passes its own shard and all get the same result. If
        anything fails, the earlier calibration stands.
        """
        tally, ranks = self._new_tally(), Ranks(group)
        self._warned.clear()
        with ranks.together():
            for views in self._pass(loader, "Calibrating", self._scoring(grid=tally.grid)):
                tally.add([_reduced(tally, views)])
        self._deploy(result := self._solve(tally, self.alpha, ranks))
        self._tally, self._sharded, self._weights_seen = tally, ranks.size > 1, self._weights_then
        self._options_seen = options.snapshot(self)
        return announce(result)

    def update(
        self, outputs: Any, targets: Any, *, inputs: Any = None, keep: Array | None = None
    ) -> None:
        """Add one batch of the model's outputs, which must come from eval mode.

        ``inputs`` is what the model was given: covariate shift needs it, and segmentation resizes
        to it. ``keep`` is a bool mask of the rows that count.
        """
        if self.guarantee.variants():
            raise ValueError("Adversarial must run the model itself: use calibrate(loader).")
        batch, tally = Batch(inputs, targets, keep=keep, outputs=outputs), self._so_far()
        scored = self._given(batch, self._scoring(grid=tally.grid))
        tally.add([_reduced(tally, views) for views in scored])
        self._weights_seen = self._weights_seen or self._fingerprint()

    def compute(self, *, alpha: float | None = None, group: Group = None) -> Calibration:
        """Calibrate on the batches so far, at the predictor's α or another, with no model run."""
        self._deploy(result := self._solve_so_far(alpha, group))
        self._sharded = Ranks(group).size > 1
        self._weights_then = self._weights_seen or self._weights_then
        if self.is_current() is False:
            warnings.warn(
                "The weights have changed since the first of these batches, so the threshold does "
                "not hold for them. Call reset() before a new pass, or calibrate(loader).",
                stacklevel=2,
            )
        return announce(result)

    def calibration_at(self, alpha: float, *, group: Group = None) -> Calibration:
        """What ``compute(alpha=alpha)`` would deploy. It changes nothing."""
        return announce(self._solve_so_far(alpha, group))

    def reset(self) -> None:
        """Forget the batches so far, and free their memory. The calibration stays."""
        self._tally, self._sharded = self._new_tally(), False
        self._warned = set()
        self._weights_seen = None

    def losses(self, outputs: Any, targets: Any, *, inputs: Any = None) -> Tensor:
        """float64 (n,): the loss of each deployed set, NaN where there is none. Changes nothing.

        With ``per_class`` it is (n, classes). The arguments are those of :meth:`update`.
        """
        faults = Faults()
        scored = self._given(Batch(inputs, targets, outputs=outputs), self._judging())
        parts = [self._losses(views, faults) for views in scored]
        faults.raise_any()
        losses = torch.cat(parts) if parts else torch.empty(0, 1, dtype=torch.float64)
        return losses if self.per_class else losses[:, 0]

    def evaluate(self, loader: Iterable[Any], *, group: Group = None) -> Evaluation:
        """The risk and size of the sets that ``forward`` returns for ``(inputs, targets)``."""
        scoring, alpha = self._judging(), self._in_force().alpha
        ranks, faults, rows = Ranks(group), Faults(), []
        with ranks.together():
            for views in self._pass(loader, "Evaluating", scoring):
                sizes = self.size_steps(views[0].scores).cut(self._threshold(views[0].rows.weights))
                rows.append(
                    torch.stack([self._losses(views, faults), sizes.reached(CUT)[..., 0]], -1)
                )
            faults.raise_any()
        found = [t for t in ranks.gather(torch.cat(rows).cpu() if rows else None) if t is not None]
        return summarize(found, alpha, self.per_class)

    def extra_repr(self) -> str:
        if self.calibration is None:
            return f"alpha={self.alpha:g}, not calibrated"
        return f"alpha={self.calibration.alpha:g}, threshold={self.calibration.threshold}"

    # For tools such as the trials.

    def record(self, loader: Iterable[Any]) -> Iterator[Recorded]:
        """Run the model once. A list of the results, which are on the CPU, replaces the loader."""
        for batch in self._run(loader, "Running the model"):
            yield batch._replace(views=[(on_cpu(outputs), frame) for outputs, frame in batch.views])

    def scored(self, loader: Iterable[Any]) -> Iterator[list[Scored]]:
        """Slices of examples as calibration sees them: as given, and under each perturbation."""
        faults = Faults()
        for views in self._pass(loader, "Scoring", self._scoring(grid=self.fixed_grid())):
            for view in views:
                faults.add(view.faults)
            yield views
            for view in views:
                faults.add(view.steps.checks(self.bound))
        faults.raise_any()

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

    def uncalibrated(self, loader: Iterable[Any]) -> tuple[str, Evaluation] | None:
        """The task's :meth:`baseline` in words, and what it gives on ``loader``."""
        if (usual := self.baseline()) is None:
            return None
        twin = self.variant(usual.threshold, transform=usual.transform, guarantee=Mean())
        return usual.usage, twin.evaluate(loader)

    # From a loader to steps.

    def _run(self, loader: Iterable[Any], action: str) -> Iterator[Recorded]:
        if is_dataset(loader):
            loader = as_batches(loader, self.fields, lambda batch: list(self.scored([batch])))
        for whole in batches(loader, self.fields, action):
            if isinstance(whole, Recorded):
                yield whole._replace(views=whole.views[: 1 + len(self.guarantee.variants())])
                continue
            for batch in self.split_batch(whole):
                runs = [self._run_once(batch.inputs)]
                for change in self.guarantee.variants():
                    with attacking(self.networks()):
                        given = (self._runner.taken(batch.inputs), batch.targets)
                        inputs = change(*own_copy(self.model, given))
                    runs.append(self._run_once(inputs))
                yield self._recorded(batch, runs)

    @torch.no_grad()
    def _run_once(self, inputs: Any) -> tuple[Any, Call | None]:
        return self._runner.run(self.model, self._arguments(inputs), {})

    def _pass(self, loader: Iterable[Any], action: str, scoring: Scoring) -> Iterator[list[Scored]]:
        for batch in self._run(loader, action):
            yield from scoring.slices(batch)

    def _given(self, whole: Batch, scoring: Scoring) -> Iterator[list[Scored]]:
        """The same for a batch that the user has run the model on."""
        if whole.inputs is None and self.guarantee.per_example:
            raise ValueError("Covariate shift needs each example's weight: pass inputs= too.")
        for batch in self.split_batch(whole):
            call = None
            if batch.inputs is not None:
                call = self._runner.call(self.model, self._arguments(batch.inputs), {})
            yield from scoring.slices(self._recorded(batch, [(batch.outputs, call)]))

    @torch.no_grad()
    def _recorded(self, batch: Batch, runs: list[tuple[Any, Call | None]]) -> Recorded:
        views = [(self.read_outputs(returned), self._frame(call)) for returned, call in runs]
        rows = batch.rows._replace(weights=self._weights(runs[0][1], views[0][0]))
        return Recorded(views, batch.targets, rows, batch.keep)

    def _arguments(self, inputs: Any) -> tuple[Any, ...]:
        return (inputs,) if self.model is None else self.model_arguments(inputs)

    def _frame(self, call: Call | None) -> Shape | None:
        return None if call is None or self.model is None else call.frame()

    def _weights(self, call: Call | None, outputs: Any) -> Tensor | None:
        weights = (
            None
            if call is None
            else self.guarantee.weigh(lambda weigh: self._weigher.apply(weigh, call))
        )
        if weights is not None and isinstance(outputs, Tensor | list):
            n = outputs.shape[0] if isinstance(outputs, Tensor) else len(outputs)
            if weights.shape[0] != n:
                raise ValueError(
                    f"The weight function gave {len(weights)} values for {n} examples."
                )
        return weights

    def _scoring(self, *, deployed: bool = False, grid: Grid | None = None) -> Scoring:
        known = self._in_force().settings if deployed else None
        return Scoring(self, known, 0 if grid is None else len(grid), self._warned)

    def _judging(self) -> Scoring:
        scoring = self._scoring(deployed=True)
        for doubt in options.other_loss(self, self._in_force()):
            warnings.warn(doubt, stacklevel=3)
        return scoring

    # From steps to a calibration, and back.

    def _new_tally(self) -> Tally:
        describe(self.transform)
        if not isinstance(self.guarantee, Guarantee):
            raise ValueError(
                f"guarantee must be an object such as Quantile; got {self.guarantee!r}."
            )
        if self.per_class and self.guarantee.per_example:
            raise ValueError("per_class=True cannot be combined with covariate shift.")
        return Tally.start(self.scale, self.fixed_grid(), self.guarantee, self.bound)

    def _so_far(self) -> Tally:
        """The tally of the batches so far, which must belong to the present options."""
        if self._weights_seen is None:
            self._tally, self._options_seen = self._new_tally(), options.snapshot(self)
        elif names := options.changed(self._options_seen, self):
            raise ValueError(
                f"{', '.join(names)} changed since the first of these batches. Call reset() "
                "before a new pass, or calibrate(loader)."
            )
        return self._tally

    def _solve(self, tally: Tally, alpha: float, ranks: Ranks) -> Calibration:
        goal = Goal(alpha, self.bound, self.loss_name)
        return self._stamp(tally.solve(goal, ranks, per_class=self.per_class))

    def _solve_so_far(self, alpha: float | None, group: Group) -> Calibration:
        if self._sharded and group is None:
            raise ValueError("This rank holds only its shard: pass group= again, on every rank.")
        return self._solve(self._so_far(), self.alpha if alpha is None else alpha, Ranks(group))

    def _threshold(self, weights: Tensor | None) -> Tensor:
        return self.guarantee.threshold(self._cuts, weights)

    def _losses(self, views: list[Scored], faults: Faults) -> Tensor:
        """(n, classes): each example's worst loss over its ``views``, under the deployed sets."""
        losses = []
        for view in views:
            faults.add(view.faults)
            cut = view.steps.cut(self._threshold(view.rows.weights))
            losses.append(self.guarantee.losses(cut, CUT)[..., 0])
            faults.add(cut.checks(self.bound))
        return torch.stack(losses).amax(0)


def _reduced(tally: Tally, views: list[Scored]) -> Reduced:
    faults = either(*(view.faults for view in views))
    return tally.reduce(
        [view.steps for view in views], views[0].rows, views[0].facts, views[0].most, faults
    )
