"""Calibrating on some rows of a loss table and testing on the others, many times at once."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calibration.guarantee import Guarantee
from ..calibration.risk import lambda_hat_index
from ..calibration.solver import RiskTarget
from ..guarantees.mean import Mean


class Splits(NamedTuple):
    """What each split and each α gave. Shapes are (splits, alphas) unless said otherwise."""

    columns: Tensor  # the chosen one
    feasible: Tensor
    sums: Tensor  # (tables, splits, alphas): of each table, over the test rows
    weight: Tensor  # (splits, 1): of the test rows
    tested: Tensor  # (splits, 1): their number

    @property
    def means(self) -> Tensor:
        return self.sums / self.weight

    @staticmethod
    def join(parts: Sequence["Splits"]) -> "Splits":
        columns, feasible, sums, weight, count = zip(*parts, strict=True)
        return Splits(
            torch.cat(columns),
            torch.cat(feasible),
            torch.cat(sums, 1),
            torch.cat(weight),
            torch.cat(count),
        )

    @staticmethod
    def pooled(groups: Sequence["Splits"]) -> "Splits":
        """The test rows of all ``groups`` together, with the most cautious column."""
        columns, feasible, *totals = map(torch.stack, zip(*groups, strict=True))
        return Splits(columns.amax(0), feasible.all(0), *(total.sum(0) for total in totals))


class Pool(NamedTuple):
    """The rows of one rule.

    Attributes:
        tables: Each (n, m), starting with the losses.
        controlled: What the rule sees, if not those losses.
        weights: (n,), with a mean of 1, for a guarantee that has weights.
    """

    tables: Sequence[Tensor]
    guarantee: Guarantee = Mean()
    controlled: Tensor | None = None
    weights: Tensor | None = None

    def take(self, rows: Tensor) -> "Pool":
        controlled, weights = (None if x is None else x[rows] for x in self[2:])
        weights = None if weights is None else weights / weights.mean()
        return Pool([table[rows] for table in self.tables], self.guarantee, controlled, weights)

    def run(self, goals: Sequence[RiskTarget], member: Tensor) -> Splits:
        """``member``: bool (splits, n), the rows that calibrate."""
        count = (~member).sum(1, keepdim=True).double()
        if self.guarantee.additive:
            return Splits(*self._at_once(goals, member.double()), count, count)
        weights = torch.ones(member.shape[1]).double() if self.weights is None else self.weights
        found = [[self._solved(goal, rows, weights) for goal in goals] for rows in member]
        values = torch.tensor(found, dtype=torch.float64).movedim(2, 0)
        weight = (~member).double() @ weights[:, None]
        return Splits(values[0].long(), values[1].bool(), values[2:], weight, count)

    def _at_once(
        self, goals: Sequence[RiskTarget], member: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A split's sums are its 0/1 row of membership times the table, so none is permuted."""
        sums, m = [member @ table for table in self.tables], self.tables[0].shape[1]
        alphas = member.new_tensor([goal.alpha for goal in goals])
        controlled = sums[0] if self.controlled is None else member @ self.controlled
        column = lambda_hat_index(controlled, member.sum(1), alphas, goals[0].bound)
        at = column.clamp(max=m - 1)
        rest = [t.sum(0)[at] - s.gather(1, at) for t, s in zip(self.tables, sums, strict=True)]
        # A difference of sums can round to just below zero.
        tests = torch.stack(rest)
        return at, column < m, tests.masked_fill(tests.abs() < 1e-11, 0)

    def _solved(self, goal: RiskTarget, member: Tensor, weights: Tensor) -> list[float]:
        """One split by the guarantee's own rule: its column, feasibility and test sums."""
        table = self.tables[0] if self.controlled is None else self.controlled
        positions = np.arange(table.shape[1], dtype=np.float64)
        result = self.guarantee.solve(table[member], positions, goal, weights[member])
        column, test = int(result.lambda_hat or 0), (~member).nonzero()[:, 0]
        columns = torch.tensor(column)
        if self.guarantee.per_example:
            placed = replace(
                result, details=result.details | {"thresholds": result.details["lambdas"]}
            )
            columns = self.guarantee.threshold(self.guarantee.cuts(placed), weights[test])[
                :, 0
            ].long()
        sums = [float(table[test, columns] @ weights[test]) for table in self.tables]
        return [column, result.feasible, *sums]


def memberships(n: int, n_calibration: int, trials: int, seed: int) -> Iterator[Tensor]:
    """bool (some trials, n): the rows that calibrate in each."""
    generator = torch.Generator().manual_seed(seed)
    for count in map(len, torch.arange(trials).split(max(1, 2**23 // n))):
        yield (
            torch.stack([torch.randperm(n, generator=generator) for _ in range(count)])
            < n_calibration
        )
