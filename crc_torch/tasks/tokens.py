"""Token tagging: the tokens of a text that are not background, such as those of names."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from typing_extensions import Self

from ..calibration.accumulators import Accumulator
from ..calibration.alignment import Glimpse
from ..calibration.checks import option
from ..calibration.cpu_kernels import finite
from ..calibration.curve import Losses
from ..calibration.grid import LOGIT
from ..calibration.guarantee import Guarantee
from ..calibration.result import Calibration
from ..calibration.steps import Steps
from ..errors import warn
from ..predictors.base import Predictor
from ..predictors.data import Fields
from ..predictors.model import Call, Model
from ..predictors.options import describe_difference
from ..predictors.task import HALF, Baseline, Layout, Select, class_indices, sets_as_scores
from ..tensors import Array, Shape, as_tensor, move, to_score_dtype
from ..transforms import TOP_ONLY, Custom
from .attention_mask import find_attention_mask
from .class_names import class_index, names_in_config
from .false_negative import not_void
from .pictures.text import tokens_html
from .tag_roles import TagRoles, find_outside, find_special
from .token_scores import PADDING, Tags, TokenLayout

# Alignment is checked on this many tokens at the start of a text.
_CHECKED_TOKENS = 64
# A class with more than this share of the tokens is probably the background or padding.
_DOMINANT_SHARE = 0.6
# This marks padding where -100 is a score like any other. Half precision holds it exactly.
_PADDING_OF_ONE_LOGIT = -(2**15)


class TokenPredictor(Predictor):
    """Marks tokens so that, on average, at most the share α of a text's tagged ones is missed.

    A token is marked if 1 − P(background) ≥ 1 − λ̂. Outputs are (N, T, C), or (N, T) for one binary
    logit, and T may differ between batches. Targets are (N, T) class indices. ``forward`` returns
    bool (N, T).

    Padding is never marked, and counts for nothing. It is wherever the model's ``attention_mask``
    is 0, or all of a token's logits are -100. Tokens whose label is a special class, such as
    ``[PAD]``, ``[CLS]`` or ``X``, count for nothing either, and those that the model takes for one
    score 0. The classes' names come from ``class_names``, or else from the model's
    ``config.id2label``.

    Args:
        background: The index or name of the class that is nothing to find. By default it is the
            class named O, or else 0. A calibration that is loaded brings its own.
        ignore_index: The index or name of the label of tokens that count for nothing, such as the
            later pieces of a word. Unless this is None, -100 is such a label too.
        transform: A ``Custom`` one, which gets the probabilities as (N, C, T).

    For the other arguments, see :class:`Predictor`.

    >>> logits, tags = torch.tensor([[[3.0, 0.0], [0.0, 1.0]]] * 10), torch.tensor([[0, 1]] * 10)
    >>> predictor = TokenPredictor(alpha=0.1)
    >>> _ = predictor.calibrate([(logits, tags)])
    >>> predictor(logits[:1])
    tensor([[False,  True]])
    """

    task = "tokens"
    loss_name = "the share of a text's tagged tokens missed"
    size_unit = "tokens"
    truth_name = "tagged tokens"
    legend = "Hits are green, false positives blue, and misses red."
    score_unit = "probability"
    target_axes = 2

    # What a variant has learned from its original, whose calibration or model it may lack.
    _inherited_settings: dict[str, Any] | None = None
    _inherited_names: list[str] | None = None

    def __init__(
        self,
        model: Model = None,
        *,
        alpha: float = 0.1,
        from_logits: bool = True,
        grid: int | Array | None = None,
        select: Select = None,
        transform: Custom | None = None,
        guarantee: Guarantee | None = None,
        modules: Iterable[nn.Module] | None = None,
        fields: Fields | None = None,
        check_alignment: bool = True,
        class_names: Sequence[str] | None = None,
        background: int | str | None = None,
        ignore_index: int | str | None = PADDING,
    ) -> None:
        background = _index_or_name(background)
        ignore_index = _index_or_name(ignore_index)
        if isinstance(background, int):
            _check_background(background, ignore_index)
        if transform is not None and not isinstance(transform, Custom):
            raise ValueError(
                "A batch's padding would change a transform of its texts: use a Custom one."
            )
        self.background = background
        self.ignore_index = ignore_index
        super().__init__(
            model,
            alpha=alpha,
            from_logits=from_logits,
            grid=grid,
            select=select,
            transform=transform,
            guarantee=guarantee,
            modules=modules,
            fields=fields,
            check_alignment=check_alignment,
            class_names=class_names,
        )

    # Scores, losses and sets.

    def scores(self, outputs: Tensor) -> Tags:
        """Add up the probabilities of the classes other than the background, for each token."""
        is_token = self._is_token(outputs)
        if not self.from_logits:
            outputs = outputs.where(is_token[..., None], 0)
        # A transform takes the classes on axis 1, so transpose to (n, C, T) and back.
        probabilities = self.transformed(self._probabilities(outputs).mT).mT
        return Tags.of(probabilities, is_token, self._roles_in_force(probabilities.shape[2]))

    def _probabilities(self, outputs: Tensor) -> Tensor:
        """Return (n, T, C) class probabilities. One binary output gives C = 2."""
        if outputs.shape[2] == 1:
            positive = LOGIT.probabilities(outputs) if self.from_logits else outputs
            return torch.cat([1 - positive, positive], 2)
        return finite(outputs).contiguous().softmax(2) if self.from_logits else outputs

    def _is_counted(self, scores: Tags, targets: Tensor) -> Tensor:
        """Say which tokens are data, as bool (n, T): neither padding, nor special, nor ignored."""
        is_counted = scores.is_token
        for label in self._void_labels(scores.roles, scores.classes):
            is_counted = is_counted & not_void(targets, label)
        return is_counted

    def steps(self, scores: Tags, targets: Tensor) -> Steps:
        """Return each text's loss, which is the share of its tagged tokens that are not marked.

        A token is tagged, and is one step, if its label is neither the background nor ignored.

        Args:
            scores: Holds ``tagged``, the (n, T) values of 1 − P(background).
            targets: (n, T) class indices.
        """
        is_counted = self._is_counted(scores, targets)
        _, faults = class_indices(targets, scores.classes, is_counted)
        is_tagged = is_counted & (targets != scores.roles.background)
        return Steps(scores.tagged, is_tagged, candidates=is_counted, faults=faults)

    def sets(self, scores: Tags, threshold: Tensor) -> Tensor:
        return super().sets(scores.tagged, threshold) & scores.is_token

    def size_steps(self, scores: Tags) -> Losses:
        return Steps(scores.tagged, scores.is_token, total=1)

    def labelled_size_steps(self, scores: Tags, targets: Tensor) -> Steps:
        return Steps(scores.tagged, self._is_counted(scores, targets), total=1)

    def served_steps(self, sets: Any, scores: Tags, layout: Layout) -> Steps:
        served = scores._replace(tagged=sets_as_scores(sets, scores.tagged))
        return self.steps(served, layout.targets).cut(HALF)

    def true_sizes(self, scores: Tags, targets: Tensor) -> Tensor:
        return self.steps(scores, targets).mask.sum(1)

    def misses(
        self, scores: Tags, targets: Tensor, steps: Steps, threshold: Tensor
    ) -> tuple[Tensor, Tensor]:
        is_missed = steps.mask & ~steps.inside(threshold)
        n_missed = _count_by_class(is_missed, targets, scores.classes)
        n_true = _count_by_class(steps.mask, targets, scores.classes)
        return n_missed, n_true

    # Warnings.

    def sums(self, scores: Tags, targets: Tensor) -> dict[str, Tensor]:
        counts = _count_by_class(self._is_counted(scores, targets), targets, scores.classes)
        return {"class_tokens": counts.sum(0)}

    def doubt(self, facts: dict[str, Any]) -> str | None:
        """Warn if the background is not O, or if another class has most of the tokens."""
        background: Any = facts.get("background", self.background)
        outside = self._contradicting_outside(background, facts.get("classes"))
        if outside is not None:
            return (
                f"The background is class {background}, but the class named O is {outside}, which "
                f"so counts as something to find. Leave out {option('background')}, or give it a "
                "name if this is meant."
            )
        counts = facts.get("class_tokens", [0])
        commonest = counts.index(max(counts))
        if commonest == background or counts[commonest] <= _DOMINANT_SHARE * sum(counts):
            return None
        return (
            f"Class {commonest} holds {counts[commonest] / sum(counts):.0%} of the labelled "
            "tokens, and counts as something to find. If it is O, or the label of padding, pass "
            f"{option('background', commonest)} or give those tokens the label of "
            f"{option('ignore_index')}."
        )

    def glimpse(self, outputs: Tensor, targets: Tensor, rows: np.ndarray) -> Glimpse:
        """Return the first 64 tokens as (rows, 1, 64). Ignored tokens and padding score NaN."""
        index = move(torch.from_numpy(rows), outputs.device)
        tags = self.scores(outputs[index, :_CHECKED_TOKENS])
        tags = tags.under(self._roles_to_calibrate(tags.classes))
        steps = self.steps(tags, targets[index, :_CHECKED_TOKENS])
        assert steps.candidates is not None
        padding = (0, _CHECKED_TOKENS - steps.mask.shape[1])
        scores = F.pad(steps.scores.where(steps.candidates, torch.nan), padding, value=torch.nan)
        is_tagged = F.pad(steps.mask, padding)
        return Glimpse(scores[:, None], is_tagged[:, None])

    # Reading a batch.

    def _add_from_inputs(self, outputs: Tensor, calls: list[Call]) -> Tensor:
        """Turn the outputs into padding wherever the attention mask among the inputs is 0.

        The mask then travels with the outputs, to calibration, evaluation and prediction alike.
        """
        for call in calls:
            found = find_attention_mask(call, self.model, self.networks)
            if found is None:
                continue
            mask = as_tensor(found, "attention_mask")
            if outputs.ndim not in (2, 3) or mask.shape != outputs.shape[:2]:
                continue
            is_padding = move(mask, outputs.device) == 0
            if not outputs.is_floating_point():
                outputs = to_score_dtype(outputs)
            if outputs.ndim == 2:
                return outputs.masked_fill(is_padding, self._padding_value(1))
            return outputs.masked_fill(is_padding[..., None], self._padding_value(outputs.shape[2]))
        return outputs

    def _is_token(self, outputs: Tensor) -> Tensor:
        """Say which of the (n, T, C) outputs are no padding, as bool (n, T)."""
        return (outputs != self._padding_value(outputs.shape[2])).any(2)

    def _padding_value(self, n_columns: int) -> int:
        # One logit of -100 may say that a token is surely the background. If that is wrong, the
        # token must count as missed.
        if n_columns == 1 and self.from_logits and self._roles_in_force(2).background == 0:
            return _PADDING_OF_ONE_LOGIT
        return PADDING

    def output_faults(self, outputs: Tensor) -> dict[str, Tensor]:
        if not self.from_logits:
            outputs = outputs.where(self._is_token(outputs)[..., None], 0)
        return super().output_faults(outputs)

    def read_layout(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        frame: Shape | None,
        known: dict[str, Any] | None,
    ) -> Layout:
        """Bring the outputs to (N, T, C), or to (N, T, 1) for a binary model."""
        shape = tuple(outputs.shape)
        if len(shape) not in (2, 3) or (targets is not None and targets.shape != shape[:2]):
            labels = "" if targets is None else f" and labels of shape {tuple(targets.shape)}"
            raise ValueError(
                "Token scores must be (N, T, classes) or (N, T), and labels (N, T); got "
                f"{shape}{labels}. Each token needs a label: give special tokens and later pieces "
                "of a word -100."
            )
        if len(shape) == 2:
            outputs = outputs[..., None]
        n_classes = max(2, outputs.shape[2])
        if known is None:
            roles = self._roles_to_calibrate(n_classes)
            _check_background(roles.background, self._ignored_label(n_classes))
        else:
            roles = self._roles_in_force(n_classes)
        # Other classes than the calibration's get a message of their own.
        is_as_calibrated = known is None or known.get("classes", n_classes) == n_classes
        if roles.background >= n_classes and is_as_calibrated:
            raise ValueError(
                f"{option('background', roles.background)} is not one of the {n_classes} classes."
            )
        layout = TokenLayout(outputs, targets, n_classes, roles)
        if known is None:
            # With the names stored, the command line can match later tags to the classes.
            names = self._names(n_classes) or self._earlier_settings(n_classes).get("class_names")
            if names is not None:
                layout.facts["class_names"] = names
        return layout

    # The roles of the classes.

    def _names(self, n_classes: int | None) -> list[str] | None:
        """Return the classes' names, if they are known and there are ``n_classes`` of them."""
        if self.class_names is not None:
            names: Sequence[str] | None = self.class_names
        else:
            names = names_in_config(self.networks()) or self._inherited_names
        # A model may put a head of its own on a network whose config names other classes.
        if names is None or n_classes not in (None, len(names)):
            return None
        return [str(name) for name in names]

    def _calibrated_settings(self) -> dict[str, Any] | None:
        """Return what the calibration in force has stored, if there is one."""
        # A threshold that was set by hand has seen no data, and so no number of classes.
        if self._deployment is None or "classes" not in self._deployment.settings:
            return None
        return self._deployment.settings

    def _earlier_settings(self, n_classes: int | None) -> dict[str, Any]:
        """Return the settings of the latest calibration for as many classes, or the default."""
        settings = self._calibrated_settings() or self._inherited_settings
        if settings is None or n_classes not in (None, settings["classes"]):
            return TagRoles().as_settings()
        return settings

    def _roles_in_force(self, n_classes: int | None) -> TagRoles:
        """Return the roles for predicting. A threshold holds only for those it was made with."""
        settings = self._calibrated_settings()
        if settings is None:
            return self._roles_to_calibrate(n_classes)
        return TagRoles.from_settings(settings)

    def _roles_to_calibrate(self, n_classes: int | None) -> TagRoles:
        """Return the roles by the option, else by the names, and else as they were so far."""
        roles = TagRoles.from_settings(self._earlier_settings(n_classes))
        names = self._names(n_classes)
        background = roles.background
        if names is not None:
            roles = roles._replace(special=find_special(names))
            outside = find_outside(names)
            background = background if outside is None else outside
        if self.background is not None:
            background = class_index("background", self.background, names)
        return roles.with_background(background)

    def _ignored_label(self, n_classes: int | None = None) -> int | None:
        if isinstance(self.ignore_index, str):
            return class_index("ignore_index", self.ignore_index, self._names(n_classes))
        return self.ignore_index

    def _void_labels(self, roles: TagRoles, n_classes: int | None = None) -> list[int]:
        """List the labels of the tokens that count for nothing."""
        ignored = self._ignored_label(n_classes)
        if ignored is None:
            return list(roles.special)
        return sorted({PADDING, ignored, *roles.special})

    def _contradicting_outside(self, background: int, n_classes: int | None) -> int | None:
        """Return the class named O, if another is the background and was not chosen by name."""
        outside = find_outside(self._names(n_classes) or ())
        if outside == background or isinstance(self.background, str):
            return None
        return outside

    def variant(self, threshold: float | None = None, **options: object) -> Self:
        """Do as :meth:`Predictor.variant` does, and hand on what is known of the classes."""
        options["_inherited_settings"] = self._calibrated_settings() or self._inherited_settings
        if "model" in options:
            options["_inherited_names"] = self._names(None) if options["model"] is None else None
        return super().variant(threshold, **options)

    def _accumulator_so_far(self) -> Accumulator:
        """Also refuse a change of the roles, which :meth:`settings` does not always show."""
        accumulator = super()._accumulator_so_far()
        facts = accumulator.stats.batch_stats.facts
        if self.background is None or "background" not in facts:
            return accumulator
        if self._roles_to_calibrate(facts["classes"]).background != facts["background"]:
            raise ValueError(
                "background changed since the first of these batches. Call reset() before a new "
                "pass, or calibrate(loader)."
            )
        return accumulator

    # What a calibration stores.

    def settings(self) -> dict[str, Any]:
        """Return the options that must match. A background that was looked up is a stored fact."""
        if self.background is None or isinstance(self.background, str):
            return super().settings()
        return super().settings() | {"background": self.background}

    def remarks(self) -> dict[str, Any]:
        # The classes may get their names later, and until then a name stands for itself.
        with suppress(ValueError):
            return {"ignore_index": self._ignored_label()}
        return {"ignore_index": self.ignore_index}

    def check_calibration(self, result: Calibration) -> None:
        """Refuse another background than the one named, and warn if the names show other roles."""
        n_classes = result.settings.get("classes")
        _check_stored_roles(result.settings)
        stored = TagRoles.from_settings(result.settings)
        names = self._names(n_classes)
        if isinstance(self.background, str):
            known_names = names or result.settings.get("class_names")
            named = class_index("background", self.background, known_names)
            if named != stored.background:
                raise ValueError(describe_difference("background", stored.background, named))
        if names is None:
            return

        outside = self._contradicting_outside(stored.background, n_classes)
        special = set(find_special(names)) - {stored.background, self.remarks()["ignore_index"]}
        unnoticed = [names[k] for k in sorted(special - set(stored.special))]
        if outside is not None:
            problem = (
                f"takes class {stored.background} ({names[stored.background]}) as the background, "
                f"but O is class {outside}"
            )
        elif unnoticed:
            problem = f"counts {', '.join(unnoticed)} as tags to find"
        else:
            return
        warn(
            f"The calibration {problem}. It is used as it was made. To go by the names of the "
            f"classes, calibrate again, with no {option('background')}."
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._deployment is not None and not self._deployment.error:
            self.check_calibration(self._deployment.calibration)

    # What a report shows.

    def baseline(self) -> Baseline:
        return Baseline("the top tag alone", threshold=0.5, transform=TOP_ONLY)

    def picture(
        self, sets: Tensor, target: Tensor, class_names: object, image: Sequence[str] | None = None
    ) -> str:
        """Draw one text. ``image`` holds its words, and without it each token is a square."""
        roles = self._roles_in_force(None)
        tags = target.long()
        is_void = torch.isin(tags, tags.new_tensor(self._void_labels(roles)))
        tags = tags.masked_fill(is_void, PADDING)
        return tokens_html(sets[0], tags, image, background=roles.background, ignore_index=PADDING)


def _index_or_name(value: int | str | None) -> int | str | None:
    return value if value is None or isinstance(value, str) else int(value)


def _check_background(background: int, ignore_index: int | str | None) -> None:
    if background < 0 or background == ignore_index:
        raise ValueError(
            f"{option('background')} must be the index of a class that is not ignored; got "
            f"{background!r}."
        )


def _check_stored_roles(settings: dict[str, Any]) -> None:
    """Refuse a damaged calibration, whose roles are no classes."""
    special = settings.get("special_tags", [])
    n_classes = settings.get("classes")
    if not isinstance(special, list):
        raise ValueError(f"The calibration's special_tags cannot be {special!r}.")
    for k in (settings.get("background"), *special):
        if not isinstance(k, int) or k < 0 or (isinstance(n_classes, int) and k >= n_classes):
            raise ValueError(f"The calibration's background or special_tags cannot be {k!r}.")


def _count_by_class(is_marked: Tensor, targets: Tensor, n_classes: int) -> Tensor:
    """Count each text's marked tokens by their label, as (n, ``n_classes``)."""
    counts = torch.zeros(len(targets), n_classes, dtype=torch.long, device=targets.device)
    # The clamp makes ignored labels such as −100 safe indices. Their tokens add 0 to the counts.
    labels = targets.long().clamp(0, n_classes - 1)
    return counts.scatter_add_(1, labels, is_marked.long())
