"""The predictor, which joins a user's model, a task and the engine. Start at ``calibrate``."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .. import _compat, _pickling
from ..calibration import alignment
from ..calibration.accumulators import Accumulator, new_accumulator
from ..calibration.assembly import negate_thresholds
from ..calibration.checks import DeferredChecks, merge_faults
from ..calibration.distributed import Collectives, ProcessGroup
from ..calibration.grid import Grid
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration, warn_if_weak
from ..calibration.solver import RiskTarget
from ..calibration.steps import FIXED_SET
from ..calibration.strata import Ids, SampleInfo, is_one_id
from ..errors import NotCalibratedError, warn
from ..guarantees.mean import Mean
from ..tensors import Array, move
from ..transforms import Transform
from . import fitting, options, pickling, state_dict
from .data import Batch, Fields, Recorded, cluster_word, is_dataset
from .datasets import as_batches
from .evaluation import Evaluation
from .evaluator import Evaluator
from .fingerprint import Fingerprint, same_weights
from .fitting import Fit, FittedTransform
from .model import Model, ModelCaller, device_of, is_lone_dict, keywords_for, on_cpu
from .pipeline import Scored, Scorer, predict, record_outputs, run_model
from .sharding import needs_lockstep
from .state import (
    SET_BY_HAND,
    BatchesSoFar,
    Deployment,
    changed_options,
    snapshot_options,
    stored_settings,
)
from .task import Alpha, Baseline, Select, Task, check_options, read_alpha
from .whole_arrays import in_batches

# The attributes that ``_start`` sets. All others are options, or PyTorch's own.
_STATE = ("_caller", "_deployment", "_fitted", "_batches", "_warned", "_just_loaded")


class Predictor(Task, nn.Module):
    """Wraps a model so that it returns prediction sets whose expected loss is at most ``alpha``.

    For a task of your own, subclass this and write :meth:`steps`.

    Args:
        model: A module, any callable, or ``None`` where the inputs are stored outputs.
        alpha: The risk to guarantee. In a task with ``per_class``, it may list one for each class.
        from_logits: Whether the outputs are logits or probabilities. It is never guessed.
        grid: ``None`` for the exact threshold. A number of evenly spaced λ, or a tensor of them,
            for constant memory.
        select: The index, key or function that finds the scores among several outputs.
        transform: One of :mod:`crc_torch.transforms`, applied to the probabilities.
        guarantee: What to guarantee, if not the expected loss.
        modules: The networks that a callable uses, for eval mode and :meth:`is_current`. By
            default, those that its code names and those that run in its first call.
        fields: Where a loader's batches hold their inputs, targets, clusters and groups.
        check_alignment: Warn if, on a small sample, the scores say nothing about the labels.
        class_names: For a task with classes, what results, warnings and reports call them.

    >>> class Recall(crc.Predictor):
    ...     def steps(self, scores, targets):
    ...         return crc.Steps(scores, targets.bool())
    >>> Recall(alpha=0.1).calibrate([(torch.arange(100.0)[:, None], torch.ones(100, 1))]).threshold
    9.0
    """

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: Alpha = 0.1,
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
        class_names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(class_names, str | Mapping):
            raise ValueError(f"class_names must list the names in order; got {class_names!r:.60}.")
        if class_names is not None:
            self.class_names = [str(name) for name in class_names]
        if model is not None and not callable(model):
            raise ValueError(f"model must be a module, a callable or None; got {type(model)}.")
        if not isinstance(fields, Fields | None):
            raise ValueError(f"fields must be a crc_torch.Fields; got {fields!r}.")
        self.model = model
        self.alpha = read_alpha(self, alpha)
        self.from_logits = bool(from_logits)
        self.select = select
        self.transform = transform
        self.guarantee = Mean() if guarantee is None else guarantee
        self.fields = Fields() if fields is None else fields
        self.check_alignment = bool(check_alignment)
        self._grid = grid
        self._start(ModelCaller(modules))
        self.register_load_state_dict_post_hook(_after_loading)
        self.reset()

    def _start(
        self,
        caller: ModelCaller,
        deployment: Deployment | None = None,
        fitted: FittedTransform | None = None,
        batches: BatchesSoFar | None = None,
        warned: set[str] | None = None,
    ) -> None:
        """Set up all the state that a predictor has besides its options.

        Args:
            deployment: The calibration in force.
            fitted: The transform with its weights, if it has any.
            warned: The names of the unset options that a warning has already been given about.
        """
        self._caller = caller
        self._deployment = deployment
        self._fitted = fitted
        self._batches = BatchesSoFar() if batches is None else batches
        self._warned = set() if warned is None else warned
        self._just_loaded = False  # set_extra_state sets this for _after_loading

    # Calibrating.

    def calibrate(
        self, loader: Any, targets: Any = None, *, batch_size: int = 32, group: ProcessGroup = None
    ) -> Calibration:
        """Choose the threshold from a calibration set of ``(inputs, targets)`` batches.

        ``calibrate(inputs, targets)`` takes all examples at once instead, as tensors, NumPy arrays
        or lists. The model then runs on ``batch_size`` of them at a time.

        With a process ``group``, each rank passes its own shard and all get the same result. If
        anything fails, the earlier calibration stands. A learned transform is fitted first, which
        reads the loader twice.
        """
        if targets is not None:
            loader = in_batches(loader, targets, batch_size, self.model)
        collectives = Collectives(group)
        accumulator = self._new_accumulator()
        self._warned.clear()
        # scoring_predictor is self, unless its transform has to be fitted first.
        scoring_predictor, fit, loader = self._fit_if_needed(loader, collectives)
        scorer = Scorer.for_calibration(scoring_predictor, self._warned, accumulator.grid_size)

        with collectives.fail_together():
            for batch in self._run_model(loader, "Calibrating", collectives):
                if fit is not None:
                    batch = fit.without_fitted_examples(batch, allow_new=False)
                for scored_slice in scorer.score_batch(batch):
                    self._update_accumulator(accumulator, scored_slice)
        result = self._compute(accumulator, self.alpha, collectives, fit)
        fingerprint = self._fingerprint().on_host()
        result = replace(result, fingerprint=fingerprint.digest())
        self._warn_if_weaker_than_loaded(result, is_alpha_stated=False)

        # The accumulator is kept for compute(), so free the device's memory for training.
        accumulator.move_to_host()
        deployment = self._deploy(result, fingerprint)
        self._batches = BatchesSoFar(
            accumulator=accumulator,
            fingerprint=fingerprint,
            options=deployment.options,
            fit=fit,
            is_shard=collectives.size > 1,
        )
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

        Args:
            inputs: What the model was given. Covariate shift needs it, and masks are resized to it.
            keep: bool (n,), the rows that count.
            clusters: An id for each example, as in :class:`Fields`.
            groups: Likewise.
        """
        if self.guarantee.variants():
            raise ValueError("Adversarial must run the model itself: use calibrate(loader).")
        for kind, ids in (("cluster", clusters), ("group", groups)):
            if ids is None and getattr(self.fields, kind) is not None:
                raise ValueError(f"The predictor has a {kind} field, so update needs {kind}s=.")
        accumulator = self._accumulator_so_far()
        info = SampleInfo.of(clusters, groups, first=accumulator.stats.n_seen)
        fit = self._fit_for_update()
        scorer = Scorer.for_calibration(self, self._warned, accumulator.grid_size)

        # A batch may come in several slices, and an error in one must leave all of them out.
        pending = accumulator.empty_like()
        given = Batch(inputs, targets, rows=info, keep=keep, outputs=outputs)
        for batch in record_outputs(self, self._caller, given):
            if fit is not None:
                batch = fit.without_fitted_examples(batch, allow_new=True)
            for scored_slice in scorer.score_batch(batch):
                self._update_accumulator(pending, scored_slice)
        accumulator.merge(pending)

        if self._batches.accumulator is None:  # this is the first batch
            self._batches = BatchesSoFar(
                accumulator=accumulator,
                fingerprint=self._fingerprint(),
                options=snapshot_options(self),
                fit=fit,
                is_shard=self._batches.is_shard,
            )

    def compute(self, *, alpha: Alpha | None = None, group: ProcessGroup = None) -> Calibration:
        """Calibrate on the batches so far, at the predictor's α or another. No model is run."""
        result, fingerprint = self._compute_so_far(alpha, group)
        self._warn_if_weaker_than_loaded(result, is_alpha_stated=alpha is not None)
        self._deploy(result, fingerprint)
        self._batches = replace(self._batches, is_shard=Collectives(group).size > 1)
        return warn_if_weak(result)

    def calibration_at(self, alpha: Alpha, *, group: ProcessGroup = None) -> Calibration:
        """Return what ``compute(alpha=alpha)`` would put in force, and change nothing."""
        result, _ = self._compute_so_far(alpha, group)
        return warn_if_weak(result)

    def reset(self) -> None:
        """Forget the batches so far, and free their memory. The calibration in force stays."""
        self._check_options()
        self._batches = BatchesSoFar(fit=self._batches.fit)
        self._warned = set()

    def fixed_grid(self) -> Grid | None:
        """Return the λ that calibration chooses among, or None if it is exact."""
        grid = self._grid
        if grid is None and not self.guarantee.searchable:
            if not self.scale.bounded:
                raise ValueError(f"{self.guarantee} needs a fixed grid: pass grid= a tensor of λ.")
            grid = self.guarantee.default_grid(self.scale)
        return None if grid is None else Grid.of(grid, self.scale, to_everything=True)

    def _run_model(
        self,
        loader: Iterable[Any],
        action: str,
        collectives: Collectives | None = None,
        *,
        previews: bool = False,
    ) -> Iterator[Recorded]:
        """Yield the model's outputs for each batch of a loader or a data set."""
        lockstep = None
        if collectives is not None and needs_lockstep(
            loader, self.networks(), collectives, is_dataset=is_dataset(loader)
        ):
            lockstep = collectives
        if is_dataset(loader):
            # as_batches scores the first item to tell single examples from batches. The transform
            # may not have been fitted yet, so the probe uses the identity in place of a fit.
            probe = self if self.transform is None else self._sibling(fitted=fitting.unfitted)
            loader = as_batches(loader, self.fields, lambda batch: list(probe.scored([batch])))
        return run_model(self, self._caller, loader, action, lockstep=lockstep, previews=previews)

    def _update_accumulator(self, accumulator: Accumulator, views: list[Scored]) -> None:
        """Add one slice of a batch. It has a single view, unless the guarantee is adversarial."""
        as_given = views[0]
        faults = merge_faults(*(view.faults for view in views))
        losses = [view.steps for view in views]
        has_loss = accumulator.update(losses, as_given.rows, as_given.observed, faults)
        as_given.offer(self, accumulator.sample, has_loss)

    def _compute(
        self, accumulator: Accumulator, alpha: Alpha, collectives: Collectives, fit: Fit | None
    ) -> Calibration:
        """Find the threshold, and add the task's settings, advice and warnings."""
        levels = read_alpha(self, alpha)
        class_alphas = levels if isinstance(levels, tuple) else None
        target = RiskTarget(
            max(levels) if isinstance(levels, tuple) else levels,
            self.bound,
            loss=self.loss_name,
            cluster=cluster_word(self.fields),
            safest=self.safest_sets,
            may_have_floor=self.may_have_floor,
            class_names=tuple(self.names_of_classes(None) or ()),
        )
        result = accumulator.compute(
            target, collectives, per_class=self.per_class, class_alphas=class_alphas
        )
        if fit is not None:
            result = fit.noted_in(result)

        evidence = collectives.gather(accumulator.sample.evidence())
        if self.scale.is_negated:
            result = negate_thresholds(result)
        result = self._with_advice(result, accumulator, collectives)
        for message in (alignment.misalignment_warning(evidence), self.doubt(result.settings)):
            if message:
                warn(message)
        settings = stored_settings(self, result.settings)
        if self.per_class and target.class_names:  # These serve only to print the result.
            settings["part_names"] = list(target.class_names)
        return replace(result, task=self.task, settings=settings)

    def _with_advice(
        self, result: Calibration, accumulator: Accumulator, collectives: Collectives
    ) -> Calibration:
        """Add what the task has to say of sets that are too large, or of an α out of reach."""
        sizes_by_rank = collectives.gather(self._sampled_set_sizes(result, accumulator))
        sizes = [size for rank_sizes in sizes_by_rank for size in rank_sizes]
        if sizes:
            advice = self.advice(sum(sizes) / len(sizes))
            result = replace(result, note=_join_sentences(result.note, advice))
        # The floor is the risk of the safest sets. Explain it only if it is over half of α.
        # The reason is that of the first group that failed.
        failed = next((group for group in result.groups.values() if not group.feasible), result)
        if not failed.feasible and self.guarantee.monotone and failed.floor > failed.alpha / 2:
            why = self.why_floor(failed.floor)
            result = replace(result, reason=_join_sentences(result.reason, why))
        return result

    def _sampled_set_sizes(self, result: Calibration, accumulator: Accumulator) -> list[float]:
        """Return the sizes of the sample's sets, if a transform could make them smaller."""
        could_transform = bool(self.transforms) and self.transform is None
        if not could_transform or result.threshold is None or result.parts or not result.feasible:
            return []
        threshold = torch.tensor(self.scale.flipped(result.threshold), dtype=torch.float64)
        sizes = []
        for outputs in accumulator.sample.outputs():
            steps = self.size_steps(self.scores(outputs))
            sizes += steps.cut(threshold).reached(FIXED_SET).flatten().tolist()
        return sizes

    def _check_options(self) -> None:
        """Refuse options that do not go together, and a bad grid, before any batch has come."""
        check_options(self)
        self.fixed_grid()

    def _new_accumulator(self) -> Accumulator:
        check_options(self)
        return new_accumulator(self.scale, self.fixed_grid(), self.guarantee, self.bound)

    def _accumulator_so_far(self) -> Accumulator:
        """Return the accumulator of the batches so far, or a new one if there are none."""
        batches = self._batches
        if batches.accumulator is None or batches.options is None:
            return self._new_accumulator()
        names = changed_options(self, batches.options)
        if names:
            raise ValueError(
                f"{', '.join(names)} changed since the first of these batches. Call reset() "
                "before a new pass, or calibrate(loader)."
            )
        return batches.accumulator

    def _compute_so_far(
        self, alpha: Alpha | None, group: ProcessGroup
    ) -> tuple[Calibration, Fingerprint]:
        """Return the result of the batches so far, and the fingerprint of the weights behind it."""
        batches = self._batches
        if batches.is_shard and group is None:
            raise ValueError("This rank holds only its shard: pass group= again, on every rank.")
        alpha = self.alpha if alpha is None else alpha
        # A rank that has seen no batch still needs the fitted transform that the other ranks used.
        fit = batches.fit
        if batches.accumulator is None:
            fit = None if self._fitted is None else self._fit_for_update()
        result = self._compute(self._accumulator_so_far(), alpha, Collectives(group), fit)
        if (
            batches.fingerprint is not None
            and batches.fingerprint.matches(self.networks()) is False
        ):
            warn(
                "The weights have changed since the first of these batches, so the threshold does "
                "not hold for them. Call reset() before a new pass, or calibrate(loader)."
            )
        fingerprint = (batches.fingerprint or self._fingerprint()).on_host()
        return replace(result, fingerprint=fingerprint.digest()), fingerprint

    def _warn_if_weaker_than_loaded(self, result: Calibration, *, is_alpha_stated: bool) -> None:
        """Warn if ``result`` is about to replace a loaded calibration that guaranteed more."""
        loaded = self._deployment
        if loaded is None or not loaded.is_loaded:
            return
        message = options.weaker_than_loaded(self, loaded, result, is_alpha_stated=is_alpha_stated)
        if message:
            warn(message)

    def _fit_if_needed(
        self, loader: Iterable[Any], collectives: Collectives
    ) -> tuple[Self, Fit | None, Iterable[Any]]:
        """Fit a learned transform in a copy of this predictor, so that a failure changes nothing.

        Returns:
            The predictor to score with, its fit, and a loader that can still be read.
        """
        if self.transform is None or not fitting.needs_fit(self.transform):
            return self, None, loader
        if isinstance(loader, Iterator):  # two passes are needed, so keep the outputs in memory
            with collectives.fail_together():
                loader = list(self._record(loader, collectives, previews=False))
        sibling, fit = self._fit(loader, collectives)
        return sibling, fit, loader

    def _fit(
        self,
        loader: Iterable[Any],
        collectives: Collectives,
        pool_size: Callable[[int], int] | None = None,
        clusters: list[Any] | None = None,
    ) -> tuple[Self, Fit]:
        """Return a sibling whose transform is newly fitted, and that fit."""
        unfitted = self._sibling(fitted=fitting.unfitted)

        # A generator defers the call to fit_transform's fail_together block, so that an error
        # before the first batch also reaches every rank.
        def batches() -> Iterator[Recorded]:
            yield from unfitted._run_model(loader, "Fitting", collectives)

        scorer = Scorer.for_calibration(unfitted, self._warned)
        fit = fitting.fit_transform(self, batches(), scorer, collectives, pool_size, clusters)
        fitted = fitting.with_weights(self, fit.weights)
        return self._sibling(fitted=fitted, batches=BatchesSoFar(fit=fit)), fit

    def _fit_for_update(self) -> Fit | None:
        """Return the fit of the learned transform in force, or None if no fit is needed."""
        if self.transform is None:
            return None
        has_batches = self._batches.accumulator is not None
        return fitting.fit_for_update(
            self, self.calibration, self._batches.fit, has_batches=has_batches
        )

    # Predicting and evaluating.

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Return the prediction sets for a batch. This takes whatever the model takes.

        Where each group has its own threshold, ``groups=`` names each example's, or one for all.
        """
        deployment = self._in_force()
        groups = None
        if deployment.has_groups:
            args, groups = self._take_groups(args, kwargs)
        elif "groups" in kwargs and not keywords_for(self.model, {"groups": None}):
            # The keyword is not one that the model takes, so it was meant for the predictor.
            raise ValueError("groups= was given, but the calibration was made without groups.")

        with torch.no_grad():
            prediction = predict(self, self._caller, args, kwargs)
            scorer = Scorer(self, deployment.settings, self._warned)
            layout = scorer.layout(
                prediction.outputs, targets=None, input_shape=prediction.input_shape
            )
            outputs = scorer.cast(layout.outputs)

            if groups is not None:
                groups = _group_of_each(groups, prediction.outputs)
            threshold = deployment.threshold(self.guarantee, prediction.weights, groups)
            if isinstance(outputs, Tensor):
                threshold = threshold.to(outputs.dtype)
                if threshold.ndim:  # a CPU scalar can be compared with a tensor on any device
                    threshold = move(threshold, outputs.device)
            return layout.restore(self.sets(scorer.scores(layout, outputs), threshold))

    def evaluate(
        self, loader: Any, targets: Any = None, *, batch_size: int = 32, group: ProcessGroup = None
    ) -> Evaluation:
        """Measure the risk and the size of the prediction sets, on data as for ``calibrate``."""
        if targets is not None:
            loader = in_batches(loader, targets, batch_size, self.model)
        (evaluation,) = self._evaluate(loader, Collectives(group), [self._evaluator()])
        return evaluation

    def losses(
        self,
        outputs: Any,
        targets: Any,
        *,
        inputs: Any = None,
        groups: Ids | None = None,
        sets: Any = None,
    ) -> Tensor:
        """Return the loss of each example's prediction set, and change nothing.

        Args:
            sets: What ``forward`` once returned for this batch, if those sets are to be judged in
                the place of today's. The other arguments are those of :meth:`update`.

        Returns:
            float64 (n,), or (n, classes) with ``per_class``. It is NaN where there is no loss.
        """
        batch = Batch(inputs, targets, SampleInfo.of(groups=groups), outputs=outputs)
        losses = self._evaluator().losses(record_outputs(self, self._caller, batch), sets)
        return losses if self.per_class else losses[:, 0]

    def _take_groups(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], Any]:
        """Take the groups out of ``forward``'s keywords, or else out of a loader's dict."""
        groups = kwargs.pop("groups", None)
        key = self.fields.group
        if groups is None and is_lone_dict(args, kwargs) and key in args[0]:
            rest = {name: value for name, value in args[0].items() if name != key}
            return (rest,), args[0][key]
        return args, groups

    def _evaluator(self) -> Evaluator:
        deployment = self._in_force()
        for message in options.evaluation_warnings(self, deployment.calibration):
            warn(message)
        return Evaluator(self, Scorer(self, deployment.settings, self._warned), deployment)

    def _evaluate(
        self, loader: Iterable[Any], collectives: Collectives, evaluators: list[Evaluator]
    ) -> list[Evaluation]:
        """Run the model once, and return what each of the evaluators finds on all ranks."""
        with collectives.fail_together():
            for batch in self._run_model(loader, "Evaluating", collectives):
                for evaluator in evaluators:
                    evaluator.evaluate_batch(batch)
            measured = [evaluator.measurements() for evaluator in evaluators]
        by_rank = collectives.gather(measured)
        return [
            evaluator.summarize([rank_measurements[i] for rank_measurements in by_rank])
            for i, evaluator in enumerate(evaluators)
        ]

    # The calibration in force.

    @property
    def calibration(self) -> Calibration | None:
        """The calibration in force. Assign one, such as ``Calibration.load(path)``, to use it."""
        return None if self._deployment is None else self._deployment.calibration

    @calibration.setter
    def calibration(self, result: Calibration | None) -> None:
        previous = self._deployment
        self._load(result)
        if previous is not None and self._deployment is not None and result is previous.calibration:
            # Assigning the calibration in force again says nothing new about the weights.
            self._deployment = replace(
                self._deployment, fingerprint=previous.fingerprint, is_loaded=previous.is_loaded
            )
        else:
            self._check_loaded_weights(warns=True)

    def is_current(self) -> bool | None:
        """Say whether there is a calibration that was made for the present weights and options.

        A loaded calibration is current even if its α or δ differs from the predictor's, of which
        loading warns. None means that this cannot be known, and that no change was seen. Either
        some weights cannot be read, or the calibration was loaded and holds no fingerprint to
        compare them with.
        """
        deployment = self._deployment
        if deployment is None or deployment.error or deployment.warning:
            return False
        return self._has_calibrated_weights()

    def networks(self) -> list[nn.Module]:
        """List the modules that the model is known to use."""
        return self._caller.networks.of(self.model)

    def _load(self, result: Calibration | None) -> None:
        """Put a calibration from elsewhere in force, if it fits the predictor's options."""
        if result is None:
            self._deployment = None
            self._fitted = None
            return
        options.check_fit(self, result)
        previous = self._deployment
        # Assigning the calibration in force again repeats no warning, unless an option has changed.
        if previous is None or result is not previous.calibration or previous.warning:
            for message in options.loading_warnings(self, result):
                warn(message)
            self._warned = set()
        self._deployment = replace(self._deploy(result, fingerprint=None), is_loaded=True)

    def _deploy(self, result: Calibration, fingerprint: Fingerprint | None) -> Deployment:
        """Put ``result`` in force. The ``fingerprint`` of its weights must be on the host."""
        deployment = Deployment.of(self, result, fingerprint)
        self._fitted = None if self.transform is None else fitting.from_calibration(self, result)
        self._deployment = deployment.to(device_of(self.model))
        return self._deployment

    def _in_force(self) -> Deployment:
        """Return the deployment, or raise if there is none that may be used."""
        if self._deployment is None:
            raise NotCalibratedError(
                "The predictor is not calibrated: call calibrate(loader) first."
            )
        self._deployment.check_usable()
        return self._deployment

    def _fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.networks(), are_all=self._caller.networks.are_known(self.model))

    def _has_calibrated_weights(self) -> bool | None:
        """Say whether the weights are those that were calibrated. None means unknown."""
        if self._deployment is None:
            return False
        watched = self._deployment.fingerprint
        stored = self._deployment.calibration.fingerprint
        if stored and (watched is None or not watched.whole):
            # The right weights may have arrived after the calibration did.
            verdict = same_weights(stored, self._fingerprint().on_host().digest())
            if verdict is not None:
                return verdict
        return False if watched is None else watched.matches(self.networks())

    def _check_loaded_weights(self, *, warns: bool) -> None:
        """Compare the weights with those of a calibration that has just been loaded."""
        if self._deployment is None:
            return
        present = self._fingerprint().on_host()
        verdict = same_weights(self._deployment.calibration.fingerprint, present.digest())
        if verdict is not False:
            watched = replace(present, whole=verdict is True)
            self._deployment = replace(self._deployment, fingerprint=watched)
        elif warns:
            warn(
                "The calibration was made for other weights than the model has now, so its "
                "guarantee does not hold. Load those weights, or calibrate again."
            )

    def _accept_present_weights(self, *, are_calibrated: bool) -> None:
        """Watch the present weights from now on, after a change that does not count as one."""
        if self._deployment is None:
            return
        present = self._fingerprint().on_host()
        watched = replace(present, whole=present.whole and are_calibrated)
        self._deployment = replace(self._deployment, fingerprint=watched)

    # For tools, such as the trials and the callbacks.

    def record(self, loader: Iterable[Any]) -> Iterator[Recorded]:
        """Run the model once. A list of the results, kept on the CPU, can replace the loader."""
        return self._record(loader, None, previews=True)

    def scored(self, loader: Iterable[Any]) -> Iterator[list[Scored]]:
        """Yield the examples in slices, with their scores and losses as calibration sees them.

        Each slice is a list: the examples as given, and then under each perturbation.
        """
        grid = self.fixed_grid()
        scorer = Scorer.for_calibration(self, self._warned, 0 if grid is None else len(grid))
        checks = DeferredChecks()
        for batch in self._run_model(loader, "Scoring"):
            for views in scorer.score_batch(batch):
                for view in views:
                    checks.add(view.faults)
                yield views
                # A user's loss function runs lazily, so check it after the caller has read it.
                for view in views:
                    checks.add(view.steps.checks(self.bound))
        checks.raise_any()

    def as_deployed(self, outputs: Any, targets: Any, *, inputs: Any = None) -> Iterator[Scored]:
        """Yield one batch of outputs in slices, as the calibration in force scores them."""
        scorer = Scorer(self, self._in_force().settings, self._warned)
        batches = record_outputs(self, self._caller, Batch(inputs, targets, outputs=outputs))
        return (views[0] for batch in batches for views in scorer.score_batch(batch))

    def fitted(
        self, batches: Sequence[Any], among: Callable[[int], int], clusters: Ids | None = None
    ) -> tuple[Self, Tensor]:
        """Fit the learned transform of a new predictor, and leave this one as it is.

        Args:
            among: Gets the number n of examples or clusters that have a loss. The fit then uses
                ``among(n) // 3`` of them, so ``lambda n: n`` gives a third.
            clusters: An id for each example, in the place of the batches' own.

        Returns:
            The new predictor, and bool (examples,), which examples it was fitted on.
        """
        cluster_ids = SampleInfo.of(clusters).clusters
        sibling, fit = self._fit(batches, Collectives(), pool_size=among, clusters=cluster_ids)
        return sibling, fit.is_aside()

    def at(self, threshold: float) -> Self:
        """Return a predictor that shares this one's model and scores, with another threshold."""
        deployment = self._in_force().at(self, threshold)
        return self._sibling(deployment, self._fitted, self._batches, shares_modules=True)

    def variant(self, threshold: float | None = None, **options: object) -> Self:
        """Return an uncalibrated predictor that differs from this one in some ``options``.

        If a ``threshold`` is given, it predicts with that, and guarantees nothing.
        """
        sibling = self._sibling(fitted=self._fitted, batches=BatchesSoFar(fit=self._batches.fit))
        for name, value in options.items():
            setattr(sibling, name, value)
        sibling._check_options()
        if threshold is not None:
            sibling._deploy(
                sibling._uncalibrated_result(threshold), sibling._fingerprint().on_host()
            )
        return sibling

    def uncalibrated(self, loader: Iterable[Any]) -> tuple[str, Evaluation] | None:
        """Return the task's :meth:`baseline` in words, and its evaluation on ``loader``."""
        baseline = self._baseline_predictor()
        if baseline is None:
            return None
        usage, predictor = baseline
        return usage, predictor.evaluate(loader)

    def beside_baseline(
        self, loader: Iterable[Any]
    ) -> tuple[Evaluation, tuple[str, Evaluation] | None]:
        """Return the results of :meth:`evaluate` and :meth:`uncalibrated`, from one pass."""
        baseline = self._baseline_predictor()
        if baseline is None:
            return self.evaluate(loader), None
        usage, predictor = baseline
        evaluators = [self._evaluator(), predictor._evaluator()]
        calibrated, uncalibrated = self._evaluate(loader, Collectives(), evaluators)
        return calibrated, (usage, uncalibrated)

    @contextmanager
    def converting(self, convert: Callable[[Any], Any]) -> Iterator[None]:
        """Within the block, pass the model's arguments through ``convert``, such as a cast."""
        caller = self._caller
        before = caller.convert
        caller.convert = convert
        try:
            yield
        finally:
            caller.convert = before

    def _record(
        self, loader: Iterable[Any], collectives: Collectives | None, *, previews: bool
    ) -> Iterator[Recorded]:
        for batch in self._run_model(loader, "Running the model", collectives, previews=previews):
            views = [(on_cpu(outputs), input_shape) for outputs, input_shape in batch.views]
            yield batch._replace(views=views)

    def _sibling(
        self,
        deployment: Deployment | None = None,
        fitted: FittedTransform | None = None,
        batches: BatchesSoFar | None = None,
        *,
        shares_modules: bool = False,
    ) -> Self:
        """Build a predictor that has this one's options and model, and the given state.

        A subclass's constructor may take any arguments, so it cannot be called again.

        Args:
            shares_modules: Whether both predictors use one dict of submodules, so that a module
                that is later assigned to ``model`` in either is replaced in both.
        """
        attributes = self._attributes_without_state()
        if not shares_modules:
            attributes["_modules"] = dict(self._modules)
        sibling = object.__new__(type(self))
        nn.Module.__setstate__(sibling, attributes)
        sibling._start(self._caller, deployment, fitted, batches, self._warned)
        return sibling

    def _baseline_predictor(self) -> tuple[str, Self] | None:
        """Return how the model is used without calibration: in words, and as a predictor."""
        described = self.baseline()
        if described is None:
            return None
        baseline = Baseline(*described)  # a task may give a plain tuple
        # A baseline has one fixed threshold, whereas covariate shift gives each example its own.
        guarantee = Mean() if self.guarantee.per_example else self.guarantee
        predictor = self.variant(
            baseline.threshold, transform=baseline.transform, guarantee=guarantee
        )
        return baseline.usage, predictor

    def _uncalibrated_result(self, threshold: float) -> Calibration:
        """Return a placeholder calibration that holds ``threshold`` and guarantees nothing."""
        facts = {"dtype": "float64"} | fitting.stored_weights(self, self._fitted)
        return Calibration(
            lambda_hat=self.scale.lambda_of(self.scale.flipped(threshold)),
            threshold=threshold,
            alpha=options.highest(self.alpha),
            n=0,
            bound=self.bound,
            empirical_risk=0.0,
            floor=0.0,
            feasible=False,
            reason=SET_BY_HAND,
            guarantee=SET_BY_HAND,
            task=self.task,
            settings=stored_settings(self, facts),
        )

    # What PyTorch and Python ask of a module.

    def get_extra_state(self) -> Tensor:
        """Return the calibration for a state dict, or none if it no longer holds."""
        deployment = self._deployment
        if deployment is None:
            return state_dict.encode(self, None)
        has_same_weights = False if deployment.error else self._has_calibrated_weights()
        if has_same_weights is False:
            cause = deployment.error or "The weights have changed since calibration."
            warn(f"{cause} The predictor is saved as uncalibrated. Calibrate it before saving.")
            return state_dict.encode(self, None)
        if deployment.warning:
            warn(deployment.warning)
        elif has_same_weights is None and deployment.is_loaded:
            if self.model is not None:
                warn(
                    "It is unknown whether the loaded calibration was made for these weights. It "
                    "is saved all the same. To be sure, calibrate again."
                )
        elif has_same_weights is None:
            warn(
                "It is unknown whether the weights are still those that were calibrated, since "
                "some cannot be read. The calibration is saved all the same. If the model is a "
                "function, name the networks that it uses with modules=[…], or pass modules=[] if "
                "it has no weights."
            )
        # Cache the encoding, since weight averaging may read the state dict in every training step.
        if not deployment.encoded:
            deployment.encoded.append(state_dict.encode(self, deployment.calibration))
        return deployment.encoded[0].clone()

    def set_extra_state(self, state: Tensor) -> None:
        """Put the calibration of a state dict in force."""
        self._load(state_dict.decode(state))
        self._just_loaded = True

    def extra_repr(self) -> str:
        alphas = f"alpha={options.in_words(self.alpha)}"
        if self.calibration is None:
            return f"{alphas}, not calibrated"
        calibrated = options.in_words(options.alpha_of(self.calibration))
        if calibrated != options.in_words(self.alpha):
            alphas += f", calibrated at alpha={calibrated}"
        return f"{alphas}, threshold={self.calibration.threshold}"

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name.startswith("_") or name in ("training", "calibration"):
            return
        if name == "model" and "_caller" in self.__dict__:
            # Forget what was discovered about the old model, but keep the user's modules=.
            self._caller = ModelCaller(self._caller.networks.stated)
        # Compare the options here, so that forward need only read the deployment's error and
        # warning.
        deployment = self.__dict__.get("_deployment")
        if deployment is not None and not torch.compiler.is_compiling():
            self._deployment = options.after_option_change(self, deployment)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()``, ``.half()`` and the like, which do not count as a change of weights."""
        had_same_weights = self._has_calibrated_weights()
        super()._apply(fn, recurse)
        if self._deployment is not None:
            # fn does not name its target device, so try it on an empty tensor.
            new_device = fn(torch.empty(0, device=self._deployment.device)).device
            self._deployment = self._deployment.to(new_device)
        if had_same_weights is not False:
            self._accept_present_weights(are_calibrated=had_same_weights is True)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Give the private parts as plain values, so that a pickle outlives their classes."""
        attributes = _pickling.without_own_hook(self._attributes_without_state())
        del attributes["_grid"]  # the record holds it
        return attributes | {"_crc_torch": pickling.to_record(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(_compat.upgrade_predictor(state))
        record = attributes.pop("_crc_torch")
        super().__setstate__(attributes)
        _pickling.restore_own_hook(self, _after_loading)
        pickling.restore(self, record)

    def __copy__(self) -> Self:
        # Copies need not go through the plain values that a pickle holds.
        return self._sibling(self._deployment, self._fitted, self._batches, shares_modules=True)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = object.__new__(type(self))
        memo[id(self)] = clone
        nn.Module.__setstate__(clone, copy.deepcopy(nn.Module.__getstate__(self), memo))
        return clone

    def _attributes_without_state(self) -> dict[str, Any]:
        attributes = nn.Module.__getstate__(self)
        return {name: value for name, value in attributes.items() if name not in _STATE}


def _after_loading(predictor: Predictor, _: Any) -> None:
    """Compare the weights with the calibration's, once ``load_state_dict`` is done.

    ``set_extra_state`` cannot, since a module's own state loads before its children's weights.
    """
    if predictor._just_loaded:
        predictor._just_loaded = False
        # A function's networks lie outside the predictor, and may be loaded after it.
        predictor._check_loaded_weights(warns=isinstance(predictor.model, nn.Module))


def _group_of_each(groups: Any, outputs: Any) -> list[Any] | None:
    """Return a group id for each example, from ``forward``'s single id or sequence of ids.

    If the outputs do not show the batch's size, the number of ids is taken as that size.
    """
    n = len(outputs) if isinstance(outputs, (Tensor, list)) else None
    if is_one_id(groups):
        groups = [groups] * (n or 1)
    info = SampleInfo.of(groups=groups)
    if n is None:
        n = len(info.groups or ())
    return info.check(n).groups


def _join_sentences(first: str | None, second: str | None) -> str | None:
    return " ".join(filter(None, (first, second))) or None
