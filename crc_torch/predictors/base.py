"""The base of every predictor: a task supplies scores, steps and sets, and this does the rest."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration.checks import Faults
from ..calibration.grid import LOGIT, PROBABILITY, Grid, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.ranks import Ranks
from ..calibration.result import Calibration, announce
from ..calibration.rows import Rows
from ..calibration.rule import Goal
from ..calibration.steps import CUT, Steps, included
from ..calibration.tally import Reduced, Tally
from ..guarantees.mean import Mean
from ..losses.scores import check_batch, score_faults
from ..tensors import as_tensor, comparable, move
from ..transforms import Transform, describe
from .batches import batches, kept_rows, take
from .evaluation import Evaluation, summarize
from .running import Call, Select, arrange, attacking, explained, own_copy, pick, run
from .state import Calibrated
from .weights import Fingerprint

# A large batch is scored in slices of about this many values, to bound working memory.
_SLICE = 2**24


class Scored(NamedTuple):
    """Some examples after the model has run."""

    scores: Any
    steps: Steps
    weights: Tensor | None
    facts: dict[str, Any]


class Predictor(Calibrated):
    """Wraps a model so that it returns sets whose expected loss is at most ``alpha``.

    For a loss of your own, subclass this and write :meth:`steps`.

    Args:
        model: A module, any callable, or ``None`` where the inputs are stored outputs.
        alpha: The risk to promise.
        from_logits: Whether the outputs are logits or probabilities. It is never guessed.
        grid: ``None`` for the exact threshold. A number of evenly spaced λ, or a tensor of them,
            for constant memory.
        select: The index, key or function that finds the scores among several outputs.
        transform: One of :mod:`crc_torch.transforms`, applied to the probabilities.
        guarantee: What to promise, if not the expected loss.
    """

    loss_name = "the loss"
    bound = 1.0
    per_class = False
    _weights_seen: Fingerprint | None  # the weights that gave the batches so far

    def __init__(
        self,
        model: Any = None,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: Any = None,
        select: Select = None,
        transform: Transform | None = None,
        guarantee: Guarantee | None = None,
    ) -> None:
        super().__init__(model)
        self.alpha = Goal(alpha, self.bound).alpha
        self.from_logits, self.select, self.transform = bool(from_logits), select, transform
        describe(transform)
        self.guarantee = Mean() if guarantee is None else guarantee
        if not isinstance(self.guarantee, Guarantee):
            raise ValueError(f"guarantee must be an object such as Quantile; got {guarantee!r}.")
        if self.per_class and self.guarantee.per_example:
            raise ValueError("per_class=True cannot be combined with covariate shift.")
        if grid is None and not self.guarantee.searchable:
            if not self.scale.bounded:
                raise ValueError(f"{guarantee} needs a fixed grid: pass grid= a tensor of λ.")
            grid = self.guarantee.default_grid(self.scale)
        self._grid = None if grid is None else Grid.of(grid, self.scale, to_everything=True)
        self.reset()

    # What a task defines.

    @property
    def scale(self) -> Scale:
        """The unit of :meth:`scores`."""
        return LOGIT if self.from_logits and self.transform is None else PROBABILITY

    def scores(self, outputs: Any) -> Any:
        """The values that are cut, from the model's outputs."""
        if self.transform is None:
            return outputs
        return self.transform(LOGIT.probabilities(outputs) if self.from_logits else outputs)

    def steps(self, scores: Any, targets: Any) -> Steps:
        """Each example's loss, as a staircase over the threshold."""
        raise NotImplementedError(f"{type(self).__name__} must define steps(scores, targets).")

    def sets(self, scores: Any, threshold: Tensor) -> Any:
        """What ``forward`` returns. ``threshold`` is a scalar, (n, 1) or (classes,)."""
        if threshold.ndim:
            leading = threshold if threshold.ndim == 2 else threshold[None]
            threshold = leading.reshape(*leading.shape, *[1] * (scores.ndim - 2))
        return included(scores, threshold)

    def size_steps(self, scores: Any) -> Steps:
        """Each example's set size, as the steps that its set reaches."""
        flat = scores.reshape(*scores.shape[: 2 if self.per_class else 1], -1)
        return Steps(flat, flat.new_ones((), dtype=torch.bool).expand(flat.shape), total=1)

    def settings(self) -> dict[str, Any]:
        return {
            "from_logits": self.from_logits,
            "unit": self.scale.unit,
            "transform": describe(self.transform),
            "per_class": self.per_class,
        }

    # What a user calls.

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The sets for a batch. Takes whatever the model takes."""
        calibration, _ = self._in_force()
        call = arrange(self.model, args, kwargs)
        # A compiler cannot look into a function's closure, so it uses what was found earlier.
        modules = self._model_parts if torch.compiler.is_compiling() else None
        with torch.no_grad():
            outputs = self._narrowed(self._outputs(run(self.model, call, modules)))
            self._check_facts(self._facts(outputs, None), calibration)
            scores = self._deployed_scores(outputs, self._images(call))
            return self.sets(scores, self._threshold(self._weights(call, outputs), outputs))

    def calibrate(self, loader: Iterable[Any], *, group: Any = None) -> Calibration:
        """Choose the threshold from held-out ``(inputs, targets)`` batches.

        With a process ``group``, each rank passes its own shard and all get the same result. If
        anything fails, the earlier calibration stands.
        """
        evidence, ranks = self._new_evidence(), Ranks(group)
        with ranks.together():
            for views in self._pass(loader, "Calibrating", deployed=False):
                evidence.add([self._digest(evidence, views)])
        result = self._conclude(evidence, self.alpha, ranks)
        self._weights_seen = self._weights_then
        return announce(result)

    def update(self, outputs: Any, targets: Any, *, inputs: Any = None, keep: Any = None) -> None:
        """Add one batch of the model's outputs, which must come from eval mode.

        ``inputs`` is what the model was given: covariate shift needs it, and segmentation resizes
        to it. ``keep`` is a bool mask of the rows that count.
        """
        if self.guarantee.variants():
            raise ValueError("Adversarial must run the model itself: use calibrate(loader).")
        if inputs is None and self.guarantee.per_example:
            raise ValueError("Covariate shift needs each example's weight: pass inputs= too.")
        digests = []
        with torch.no_grad():
            for (given, raw), labels, rows in self._regular((inputs, outputs), targets, keep):
                call = None if given is None else self._call(given)
                for scored in self._scored(raw, labels, call, rows, deployed=False):
                    digests.append(self._digest(self._evidence, [scored]))
        self._evidence.add(digests)
        self._weights_seen = self._weights_seen or Fingerprint(self.model)

    def compute(self, *, alpha: float | None = None, group: Any = None) -> Calibration:
        """Calibrate on the batches so far, at the predictor's α or another, with no model run."""
        if self._evidence.sharded and group is None:
            raise ValueError("This rank holds only its shard: pass group= again, on every rank.")
        level = self.alpha if alpha is None else alpha
        result = self._conclude(self._evidence, level, Ranks(group))
        self._weights_then = self._weights_seen or self._weights_then
        if not self.is_current():
            warnings.warn(
                "The weights have changed since the first of these batches, so the threshold does "
                "not hold for them. Call reset() before a new pass, or calibrate(loader).",
                stacklevel=2,
            )
        return announce(result)

    def reset(self) -> None:
        """Forget the batches so far, and free their memory. The calibration stays."""
        self._evidence = self._new_evidence()
        self._weights_seen = None

    def evaluate(self, loader: Iterable[Any], *, group: Any = None) -> Evaluation:
        """The risk and size of the sets that ``forward`` returns for ``(inputs, targets)``."""
        alpha = self._in_force()[0].alpha
        ranks, faults, rows = Ranks(group), Faults(), []
        with ranks.together():
            for views in self._pass(loader, "Evaluating", deployed=True):
                losses = []
                for view in views:
                    faults.add(view.steps.checks(self.bound))
                    cut = view.steps.cut(self._threshold(view.weights, view.steps.scores))
                    losses.append(self.guarantee.losses(cut, CUT)[..., 0])
                threshold = self._threshold(views[0].weights, views[0].steps.scores)
                sizes = self.size_steps(views[0].scores).cut(threshold).reached(CUT)[..., 0]
                rows.append(torch.stack([torch.stack(losses).amax(0), sizes], dim=-1))
            faults.raise_any()
        found = ranks.gather(torch.cat(rows).cpu() if rows else None)
        return summarize([part for part in found if part is not None], alpha, self.per_class)

    def extra_repr(self) -> str:
        if self.calibration is None:
            return f"alpha={self.alpha:g}, not calibrated"
        return f"alpha={self.calibration.alpha:g}, threshold={self.calibration.threshold}"

    # How a task reads its batches. The defaults suit tensors.

    def _regular(self, values: tuple[Any, ...], targets: Any, keep: Any) -> Iterator[Any]:
        """The batch as one or more ``(values, targets, keep)`` that a model can take whole."""
        yield values, targets, keep

    def _call(self, inputs: Any) -> Call:
        several = isinstance(inputs, tuple | list) and self.model is not None
        return arrange(self.model, tuple(inputs) if several else (inputs,), {})

    def _images(self, call: Call | None) -> Any:
        return None if call is None or self.model is None else call.images()

    def _outputs(self, raw: Any) -> Any:
        outputs = comparable(pick(raw, self.select).detach())
        if outputs.ndim < 1:
            raise ValueError("The scores need a batch axis.")
        return outputs

    def _targets(self, targets: Any, outputs: Any) -> Any:
        labels = as_tensor(targets, "The labels").to(outputs.device)
        check_batch(outputs, labels)
        return labels

    def _faults(self, outputs: Any) -> dict[str, Tensor]:
        return score_faults(outputs, self.from_logits)

    def _facts(self, outputs: Any, images: Any) -> dict[str, Any]:
        """What the data shows and a calibration must remember, such as the class count."""
        return {}

    def _resized(self, outputs: Any, images: Any) -> Any:
        """The outputs at the size of the model's input, where they have a size."""
        return outputs

    def _deployed_scores(self, outputs: Any, images: Any) -> Any:
        return self.scores(self._resized(outputs, images))

    # The one path from a loader to steps, which calibrate, evaluate and the trials share.

    def _pass(
        self, loader: Iterable[Any], action: str, *, deployed: bool
    ) -> Iterator[list[Scored]]:
        """Slices of examples, each scored as given and under every perturbation."""
        changes = self.guarantee.variants()
        for batch, all_targets, all_keep in batches(loader, action):
            for (inputs,), targets, keep in self._regular((batch,), all_targets, all_keep):
                calls = [self._call(inputs)]
                for change in changes:
                    with attacking(self.model):
                        calls.append(self._call(change(*own_copy(self.model, (inputs, targets)))))
                with torch.no_grad(), explained(calls[0]):
                    raws = [run(self.model, call) for call in calls]
                views = [
                    self._scored(raw, targets, call, keep, deployed=deployed)
                    for raw, call in zip(raws, calls, strict=True)
                ]
                yield from map(list, zip(*views, strict=True))

    @torch.no_grad()
    def _scored(
        self, raw: Any, targets: Any, call: Call | None, keep: Any, *, deployed: bool
    ) -> Iterator[Scored]:
        outputs, images = self._outputs(raw), self._images(call)
        targets = self._targets(targets, outputs)
        weights = None if call is None else self._weights(call, outputs)
        facts = self._facts(outputs, images)
        if deployed:
            outputs = self._narrowed(outputs)
            self._check_facts(facts, self._in_force()[0])
        if keep is not None:
            rows = kept_rows(keep, len(outputs))
            outputs, targets, weights = (take(x, rows) for x in (outputs, targets, weights))

        size = self._rows_per_slice(outputs, images)
        for start in range(0, len(outputs), size):
            part, labels, w = (
                take(x, slice(start, start + size)) for x in (outputs, targets, weights)
            )
            faults = self._faults(part)
            if deployed:
                scores = self._deployed_scores(part, images)
            else:
                scores = self.scores(self._resized(part, images))
            steps = self.steps(scores, labels)
            if self.transform is not None and self.scale.bounded:
                unsound = ~((steps.scores >= 0) & (steps.scores <= 1)).all()
                faults["The transform gave NaN or a score outside [0, 1]."] = unsound
            steps = replace(steps, scores=comparable(steps.scores), faults=faults | steps.faults)
            yield Scored(scores, steps, w, facts)

    def _rows_per_slice(self, outputs: Any, images: Any) -> int:
        width = outputs.shape[1:].numel() if isinstance(outputs, Tensor) else 1
        if images is not None and isinstance(outputs, Tensor) and outputs.ndim > 2:
            width = max(width, outputs.shape[1] * torch.Size(images.shape[2:]).numel())
        if self._grid is not None:  # a table cell takes several float64 on its way
            width += 8 * len(self._grid) * (outputs.shape[1] if self.per_class else 1)
        return max(1, _SLICE // max(width, 1))

    def _weights(self, call: Call, outputs: Any) -> Tensor | None:
        weights = self.guarantee.weigh(lambda function: run(function, call))
        if weights is None:
            return None
        n = outputs.shape[0] if isinstance(outputs, Tensor) else len(outputs)
        if weights.shape[0] != n:
            raise ValueError(f"The weight function gave {len(weights)} values for {n} examples.")
        return weights

    def _threshold(self, weights: Tensor | None, like: Any) -> Tensor:
        """A scalar; (classes,); or under covariate shift (n, 1). Ready to meet ``like``."""
        _, thresholds = self._in_force()
        if weights is not None and self._limits is not None:
            # A weight that makes no sense gets the set of everything.
            weights = weights.where(weights >= 0, torch.inf).contiguous()
            limits = move(self._limits, weights.device)
            if torch.compiler.is_compiling():  # ONNX has no searchsorted
                index = (limits < weights[:, None]).sum(1)
            else:
                index = torch.searchsorted(limits, weights)
            thresholds = move(thresholds, weights.device)[index, None]
        if not isinstance(like, Tensor):
            return thresholds
        thresholds = thresholds.to(like.dtype)
        return move(thresholds, like.device) if thresholds.ndim else thresholds

    def _narrowed(self, outputs: Any) -> Any:
        """Comparing in the narrower of two dtypes keeps ties, and so can only enlarge a set."""
        narrow = isinstance(outputs, Tensor) and self._dtype() == torch.float32
        return outputs.float() if narrow else outputs

    def _check_facts(self, facts: dict[str, Any], calibration: Calibration) -> None:
        expected = calibration.settings.get("classes")
        if expected is not None and facts.get("classes", expected) != expected:
            raise ValueError(
                f"The calibration is for {expected} classes; the scores have {facts['classes']}."
            )

    def _check_fits(self, result: Calibration) -> None:
        super()._check_fits(result)
        self.guarantee.check(result)

    def _new_evidence(self) -> Tally:
        return Tally.start(self.scale, self._grid, self.guarantee, self.bound)

    def _digest(self, evidence: Tally, views: list[Scored]) -> Reduced:
        return evidence.reduce(
            [view.steps for view in views], Rows(views[0].weights), views[0].facts
        )

    def _conclude(self, evidence: Tally, alpha: float, ranks: Ranks) -> Calibration:
        goal = Goal(alpha, self.bound, self.loss_name)
        result = self._stamp(evidence.solve(goal, ranks, per_class=self.per_class))
        evidence.sharded = ranks.size > 1
        self.calibration, self._evidence = result, evidence
        return result
