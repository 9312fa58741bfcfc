"""What batches show besides their losses, joined over batches and ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Observed(NamedTuple):
    """``facts`` must agree. Of ``most`` the largest is kept, and ``sums`` add up."""

    facts: dict[str, Any]
    most: dict[str, Any]
    sums: dict[str, Tensor]

    @staticmethod
    def join(parts: Sequence["Observed"] = ()) -> "Observed":
        """Needs no host sync."""
        facts, most, sums = joined = Observed({}, {}, {})
        for part in parts:
            for key, value in part.facts.items():
                if facts.setdefault(key, value) != value:
                    raise ValueError(f"The batches differ in {key}: {facts[key]}, then {value}.")
            for key, value in part.most.items():
                value = torch.as_tensor(value)
                most[key] = value.maximum(most[key].to(value.device)) if key in most else value
            for key, value in part.sums.items():
                sums[key] = value + sums[key].to(value.device) if key in sums else value
        return joined

    def cpu(self) -> "Observed":
        most, sums = ({key: value.cpu() for key, value in part.items()} for part in self[1:])
        return Observed(self.facts, most, sums)

    def plain(self) -> dict[str, Any]:
        """All of it as JSON values."""
        return self.facts | {key: value.tolist() for key, value in (self.most | self.sums).items()}
