"""Sets of answers."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..calibration.grid import SCORE, Scale
from ..calibration.guarantee import Guarantee
from ..calibration.steps import Steps
from ..losses import answers as loss
from ..transforms import Custom
from .base import Predictor
from .reader import is_question
from .running import Call, Select, arrange


class AnswerSetPredictor(Predictor):
    """The candidates of score ≥ −λ̂, whose best token F1 is at least 1 − α on average.

    The model, such as an :class:`ExtractiveReader`, gives each question a list of (text, score)
    pairs. Targets hold each question's gold answers; a question with none is left out of n.
    ``forward`` returns each question's ``Answer`` list, best first, with answers that ``tokenize``
    makes equal kept once. A ``transform`` gets one question's scores, (1, candidates). For the
    other arguments, see :class:`Predictor`.
    """

    task = "qa"
    loss_name = "one minus the best token F1 in the answer set"

    def __init__(
        self,
        model: Any = None,
        *,
        alpha: float = 0.1,
        grid: Any = None,
        select: Select = None,
        transform: Custom | None = None,
        guarantee: Guarantee | None = None,
        tokenize: loss.Tokenize = loss.squad_tokens,
    ) -> None:
        if transform is not None and not isinstance(transform, Custom):
            raise ValueError("Answer scores are not probabilities: transform must be a Custom.")
        super().__init__(
            model, alpha=alpha, grid=grid, select=select, transform=transform, guarantee=guarantee
        )
        self.tokenize = tokenize

    @property
    def scale(self) -> Scale:
        return SCORE

    def scores(self, outputs: Sequence[Any]) -> list[loss.Ranked]:
        return [loss.rank(question, self.transform) for question in outputs]

    def steps(self, scores: list[loss.Ranked], targets: Sequence[Any]) -> Steps:
        return loss.answer_steps(scores, targets, self.tokenize)

    def sets(self, scores: list[loss.Ranked], threshold: Tensor) -> list[list[loss.Answer]]:
        cuts = threshold.flatten().expand(len(scores)).tolist()
        return [loss.distinct(q, self.tokenize, cut) for q, cut in zip(scores, cuts, strict=True)]

    def size_steps(self, scores: list[loss.Ranked]) -> Steps:
        """The number of distinct answers."""
        rows = [[answer.score for answer in loss.distinct(q, self.tokenize)] for q in scores]
        return Steps(*loss.padded(rows), total=1)

    def _labels(self) -> dict[str, Any]:
        return {"tokenizer": "squad" if self.tokenize is loss.squad_tokens else "custom"}

    def _call(self, inputs: Any) -> Call:
        # A list is one batch of questions here, so only a tuple means several arguments.
        several = isinstance(inputs, tuple) and self.model is not None
        several = several and not all(map(is_question, inputs))
        return arrange(self.model, inputs if several else (inputs,), {})

    def _outputs(self, raw: Any) -> list[Any]:
        if self.select is not None:
            raw = self.select(raw) if callable(self.select) else raw[self.select]
        if isinstance(raw, str | Mapping | Tensor) or not hasattr(raw, "__iter__"):
            raise ValueError(f"Expected a list of candidates for each question; got {raw!r:.100}.")
        return list(raw)

    def _targets(self, targets: Any, outputs: list[Any]) -> list[Any]:
        if isinstance(targets, str | Mapping) or len(targets) != len(outputs):
            raise ValueError(f"{len(outputs)} questions need a list of as many gold answer lists.")
        return list(targets)

    def _faults(self, outputs: Any) -> dict[str, Tensor]:
        return {}
