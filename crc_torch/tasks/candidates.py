"""What the tasks share whose model gives each example a list: answers, documents or boxes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..calibration.curve import Losses
from ..predictors.base import Predictor
from ..predictors.task import Layout, select_outputs


class ListPredictor(Predictor):
    """A batch of outputs, and of targets, is a list with an entry for each example."""

    def model_arguments(self, inputs: Any) -> tuple[Any, ...]:
        # A list is one batch here, so only a tuple means several arguments.
        several = isinstance(inputs, tuple) and not all(map(self.is_example, inputs))
        return inputs if several else (inputs,)

    def is_example(self, item: Any) -> bool:
        """Whether ``item`` is the input of one example."""
        return is_question(item)

    def read_outputs(self, returned: Any) -> list[Any]:
        raw = select_outputs(returned, self.select)
        if isinstance(raw, str | Mapping | Tensor) or not hasattr(raw, "__iter__"):
            raise ValueError(
                f"Expected a list of {self.size_unit} for each example; got {raw!r:.100}."
            )
        return list(raw)

    def read_pair(self, outputs: list[Any], targets: Any) -> tuple[list[Any], list[Any]]:
        if isinstance(targets, str | Mapping) or len(targets) != len(outputs):
            raise ValueError(
                f"{len(outputs)} examples need a list of as many lists of true {self.size_unit}. A "
                "DataLoader of them needs collate_fn=lambda rows: tuple(zip(*rows))."
            )
        return outputs, list(targets)

    def served_steps(self, sets: Any, scores: Any, layout: Layout) -> Losses:
        """Served sets are lists like the outputs, and all that they hold is in."""
        kept, targets = self.read_pair(list(sets), layout.targets)
        return self.steps(self.scores(kept), targets).cut(torch.tensor(-torch.inf))

    def output_faults(self, outputs: list[Any]) -> dict[str, Tensor]:
        return {}


def is_question(item: Any) -> bool:
    """Whether ``item`` is one question with its list of passages."""
    if isinstance(item, Mapping):
        return isinstance(item.get("question"), str) and "passages" in item
    pair = isinstance(item, tuple | list) and len(item) == 2
    return pair and isinstance(item[0], str) and isinstance(item[1], tuple | list)


def padded(rows: Sequence[Sequence[float]]) -> tuple[Tensor, Tensor]:
    """Ragged rows as a float64 matrix, and the mask of its real entries."""
    lengths = np.array([len(row) for row in rows], dtype=np.int64)
    mask = np.arange(lengths.max(initial=1)) < lengths[:, None]
    values = np.zeros(mask.shape)
    values[mask] = [value for row in rows for value in row]
    return torch.from_numpy(values), torch.from_numpy(mask)
