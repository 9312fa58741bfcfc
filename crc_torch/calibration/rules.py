"""The rows of a pass, sorted out to one rule for each group and class."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .rule import Totals
from .units import Units


class Rules:
    """Rule k is for group k // classes and class k % classes.

    ``places`` has i · classes + c for each row, which is class c of this rank's example i.

    Attributes:
        of_row: int32 (rows,): the rule of each row.
    """

    def __init__(self, places: Tensor, groups: Sequence[Units], classes: int, seen: int) -> None:
        group, within = torch.zeros(seen, dtype=torch.long), torch.arange(seen)
        for g, units in enumerate(groups):
            if units.rows is not None:
                group[units.rows], within[units.rows] = g, torch.arange(len(units.rows))
        examples = places // classes
        self.of_row = (places + (group[examples] - examples) * classes).int()
        self.count, self._ranks = len(groups) * classes, groups[0].ranks
        self._groups, self._classes, self._within = groups, classes, within[examples]

    @cached_property
    def rows(self) -> Sequence[Tensor]:
        """Each rule's rows, in order."""
        sizes = self.of_row.bincount(minlength=self.count).tolist()
        return self.of_row.argsort(stable=True).split_with_sizes(sizes)

    @cached_property
    def units(self) -> list[Units]:
        """How each rule's rows are gathered."""
        groups = (units for units in self._groups for _ in range(self._classes))
        return [units.among(self._within[at]) for units, at in zip(groups, self.rows, strict=True)]

    def totals(self, table: Tensor) -> list[Totals]:
        """Each rule's totals over all ranks, from this one's (rows, m) losses."""
        if self._groups[0].clusters is not None:
            pairs = zip(self.units, self.rows, strict=True)
            return [Totals.of(units.gather(table[at])[0]) for units, at in pairs]
        losses, rule = (self._ranks.rows(x).numpy() for x in (table, self.of_row))
        counted = np.flatnonzero(~np.isnan(losses[:, -1]))
        # A stable sort of 16 bits takes linear time.
        rule = rule[counted].astype(np.min_scalar_type(self.count))
        in_order = losses.take(counted[rule.argsort(kind="stable")], 0)
        return Totals.of_runs(in_order, np.bincount(rule, minlength=self.count))

    def by_row(self, values: Tensor) -> Tensor:
        """From a value for each rule to one for each row; 0-d where all have the same rule."""
        return values[0] if len(values) == 1 else values.index_select(0, self.of_row)

    def sums(self, *columns: Tensor) -> Tensor:
        """(columns, rules): the sum of each (rows,) column over each rule's rows."""
        return torch.stack([self.of_row.bincount(x, self.count).double() for x in columns])

    def sharers(self, counted: Tensor) -> Tensor:
        """(rows,): how many ``counted`` rows of its rule are in each row's cluster."""
        found = torch.ones(len(counted), dtype=torch.float64)
        if self._groups[0].clusters is not None:
            for units, at in zip(self.units, self.rows, strict=True):
                found[at] = units.sharers(counted[at])
        return found
