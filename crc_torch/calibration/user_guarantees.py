"""Running a guarantee that a user has written for one stratum at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..tensors import to_host
from .grid import Candidates
from .guarantee import Guarantee
from .result import Calibration
from .solver import RiskTarget
from .tables import LossTable
from .totals import Totals


class OneAtATime(Guarantee):
    """Calls a user's rule on the host, with the column numbers 0, 1, 2, … in the place of λ."""

    def __init__(self, guarantee: Guarantee, uses_totals: bool) -> None:
        self._guarantee = guarantee
        self._uses_totals = uses_totals

    def choose(self, table: LossTable, target: RiskTarget) -> Tensor:
        m = table.losses.shape[-1]
        results = self._results(table, target)
        columns = [int(result.lambda_hat or 0) if result.feasible else m for result in results]
        return torch.tensor(columns, device=table.losses.device)

    def solve_strata(
        self, table: LossTable, candidates: Sequence[Candidates], target: RiskTarget
    ) -> list[Calibration]:
        pairs = zip(self._results(table, target), candidates, strict=True)
        return [
            _columns_to_lambdas(result, its_candidates, target) for result, its_candidates in pairs
        ]

    def _results(self, table: LossTable, target: RiskTarget) -> list[Calibration]:
        guarantee = self._guarantee
        columns = np.arange(table.losses.shape[-1], dtype=np.float64)
        if self._uses_totals:
            strata = Totals.of_strata(table.sums())
            return [guarantee.on_totals(totals, columns, target) for totals in strata]
        parts = to_host(table.split())
        return [guarantee.solve(losses, columns, target, weights) for losses, weights in parts]


def _columns_to_lambdas(
    result: Calibration, candidates: Candidates, target: RiskTarget
) -> Calibration:
    """Replace the column numbers in a result by the λ and the thresholds that they stand for."""
    result = replace(result, cluster=target.cluster)
    if result.lambda_hat is None:
        return result
    details = dict(result.details)
    if "lambdas" in details:  # covariate shift lists a λ for each range of test weights
        columns = [int(column) for column in details["lambdas"]]
        details["lambdas"] = [candidates.lambda_at(column) for column in columns]
        details["thresholds"] = [candidates.thresholds[column] for column in columns]
    column = int(result.lambda_hat)
    return replace(
        result,
        lambda_hat=candidates.lambda_at(column),
        threshold=candidates.thresholds[column],
        details=details,
    )
