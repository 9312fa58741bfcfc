"""The base of the tasks that withhold what they are not confident of, such as answers or claims."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..calibration.accumulators import Accumulator
from ..calibration.distributed import Collectives
from ..calibration.result import Calibration
from ..calibration.steps import Steps
from ..calibration.strata import SampleInfo
from ..predictors.base import Predictor
from ..predictors.kept import Kept
from ..predictors.pipeline import Scored
from ..predictors.state import Deployment


class WithholdingPredictor(Predictor):
    """A predictor whose loss comes from what its sets *hold*, so that smaller sets are safer.

    A set holds the entries whose confidence is above the threshold. The engine gets the negated
    confidences, on which a lower threshold is safer as in every other task, and results give the
    threshold on the confidences.

    An empty set has no loss, so any α can be met by withholding everything. Results therefore
    always say how much is kept. A subclass defines ``entry_scores`` and ``describe_kept`` for that.
    """

    safest_sets = "smallest"
    score_unit = "negated-score"

    def size_steps(self, scores: Any) -> Steps:
        """Count the entries in each set, which starts out full and loses those that are reached."""
        entries = self.entry_scores(scores)
        assert entries is not None
        is_entry = ~entries.isnan()
        drops = -is_entry.float()
        return Steps(
            entries.where(is_entry, 0), is_entry, drops=drops, total=1, floor=is_entry.sum(1)
        )

    def _update_accumulator(self, accumulator: Accumulator, views: list[Scored]) -> None:
        super()._update_accumulator(accumulator, views)
        entries = self.entry_scores(views[0].scores)
        assert entries is not None
        accumulator.stats.entry_scores.append(entries)

    def _with_advice(
        self, result: Calibration, accumulator: Accumulator, collectives: Collectives
    ) -> Calibration:
        """Add how much of the calibration set the result keeps."""
        result = super()._with_advice(result, accumulator, collectives)
        deployment = Deployment.of(self, result, fingerprint=None)
        if deployment.missing:  # Learn-then-Test has found no threshold
            return result
        local = self._count_kept(deployment, accumulator)
        counts = [sum(by_rank) for by_rank in zip(*collectives.gather(local[:-1]), strict=True)]

        # The empirical risk gives the sum of the losses only if it is their plain mean.
        is_plain_mean = result.cluster is None and result.rule in ("mean", "rcps", "quantile")
        loss = result.empirical_risk * result.n if is_plain_mean else None
        kept = Kept._make([*counts, loss])
        shares = {"share_kept": kept.share_kept, "share_emptied": kept.share_emptied}
        note = " ".join(
            filter(
                None, [f"Over the whole calibration set, {self.describe_kept(kept)}", result.note]
            )
        )
        return replace(result, details=result.details | shares, note=note)

    def _count_kept(self, deployment: Deployment, accumulator: Accumulator) -> Kept:
        """Count what the ``deployment`` would keep of this rank's examples."""
        batches = accumulator.stats.entry_scores
        if not batches:
            return Kept(0, 0, 0, 0)
        info = SampleInfo.join(accumulator.stats.info)
        sizes = [len(batch) for batch in batches]
        threshold = deployment.threshold(self.guarantee, info.weights, info.groups)
        thresholds = threshold.reshape(-1, 1).expand(sum(sizes), 1).split(sizes)

        n_entries: list[Tensor] = []
        n_kept: list[Tensor] = []
        for entries, its_thresholds in zip(batches, thresholds, strict=True):
            n_entries.append((~entries.isnan()).sum(1))
            n_kept.append((entries < its_thresholds).sum(1))
        return Kept.of(torch.cat(n_entries), torch.cat(n_kept))
