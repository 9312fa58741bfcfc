"""The rows of a pass, sorted out to one rule for each group and class."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .units import Units


class Rules:
    """Rule k is for group k // classes and class k % classes.

    ``places`` has i · classes + c for each row, which is class c of this rank's example i.

    Attributes:
        of_row: int32 (rows,): the rule of each row.
        units: For each rule, how its rows are gathered.
    """

    def __init__(self, places: Tensor, groups: Sequence[Units], classes: int, seen: int) -> None:
        group, within = torch.zeros(seen, dtype=torch.long), torch.arange(seen)
        for g, units in enumerate(groups):
            if units.rows is not None:
                group[units.rows], within[units.rows] = g, torch.arange(len(units.rows))
        examples = places // classes
        self.of_row = (places + (group[examples] - examples) * classes).int()
        self._order = self.of_row.argsort(stable=True)
        self._sizes = self.of_row.bincount(minlength=len(groups) * classes).tolist()
        self.units = [
            groups[k // classes].among(at) for k, at in enumerate(self.split(within[examples]))
        ]

    def split(self, values: Tensor) -> Sequence[Tensor]:
        """From (rows, …) ``values`` to those of each rule, in order."""
        return values.index_select(0, self._order).split_with_sizes(self._sizes)

    def sums(self, *columns: Tensor) -> Tensor:
        """(columns, rules): the sum of each (rows,) column over each rule's rows."""
        count = len(self.units)
        return torch.stack([self.of_row.bincount(x, minlength=count).double() for x in columns])

    def sharers(self, counted: Tensor) -> Tensor:
        """(rows,): how many ``counted`` rows of its rule are in each row's cluster."""
        found = torch.ones(len(counted), dtype=torch.float64)
        if self.units[0].clusters is not None:
            pairs = zip(self.units, self.split(counted), strict=True)
            found[self._order] = torch.cat([units.sharers(some) for units, some in pairs])
        return found
