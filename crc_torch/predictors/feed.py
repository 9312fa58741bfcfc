"""From a loader's batches, through the model, to outputs with their rows."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..calibration.distributed import Collectives
from ..tensors import Shape, as_tensor
from ..transforms import Learned
from .data import Batch, Fields, Recorded, batches, checksums
from .model import Call, Runner, attacking, is_lone_dict, own_copy
from .sharding import in_step
from .task import Task


class Feed:
    """``runner`` calls the task's model, and ``weigher`` its guarantee's weight function."""

    def __init__(self, task: Task, fields: Fields, runner: Runner, weigher: Runner) -> None:
        self._task, self._fields, self._runner, self._weigher = task, fields, runner, weigher

    def predict(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Any, Shape | None, Tensor | None]:
        """The outputs for ``forward``'s arguments, with the input's shape and the weights."""
        field = self._fields.inputs
        if field is not None and is_lone_dict(args, kwargs):
            # A dict that lacks the field's keys is no batch, but the inputs themselves.
            if callable(field):
                with suppress(KeyError):
                    args = self._arguments(field(args[0]))
            elif field in args[0]:
                args = self._arguments(args[0][field])
        returned, call = self._runner.run(self._task.model, args, kwargs)
        outputs = self._task.read_outputs(returned)
        return outputs, self._frame(call), self._weights(call, outputs)

    def run(
        self, loader: Iterable[Any], action: str, ranks: Collectives | None, *, previews: bool
    ) -> Iterator[Recorded]:
        """Each batch's outputs: as given, and under each of the guarantee's perturbations.

        Any ``ranks`` run the model in step, equally often.
        """
        task, variants = self._task, self._task.guarantee.variants()
        networks = self._runner.networks.of(task.model) if ranks else []
        pieces = (
            piece
            for whole in batches(loader, self._fields, task.target_axes, action)
            for piece in ([whole] if isinstance(whole, Recorded) else task.split_batch(whole))
        )
        for batch, counts in (
            ((p, True) for p in pieces) if ranks is None else in_step(pieces, ranks, networks)
        ):
            if isinstance(batch, Recorded):
                if batch.checksums is None and isinstance(task.transform, Learned):
                    outputs = batch.views[0][0]
                    batch = batch._replace(
                        checksums=checksums(len(outputs), outputs, batch.targets)
                    )
                yield batch._replace(views=batch.views[: 1 + len(variants)])
                continue
            try:
                runs = [self._run_once(batch.inputs)]
            except Exception:
                if ranks is not None:  # the others wait inside the model, and may end this process
                    logging.getLogger("crc_torch").exception("Rank %d's model failed.", ranks.rank)
                raise
            for change in variants:
                with attacking(self._runner.networks.of(task.model)):
                    given = (self._runner.taken(batch.inputs), batch.targets)
                    inputs = change(*own_copy(task.model, given))
                runs.append(self._run_once(inputs))
            recorded = self._recorded(batch, runs)
            if previews and (image := self._image(runs[0][1])) is not None:
                recorded = recorded._replace(previews=task.preview(as_tensor(image, "Inputs")))
            if counts:
                yield recorded

    def given(self, whole: Batch) -> Iterator[Recorded]:
        """The same for a batch that the user has run the model on."""
        if whole.inputs is None and self._task.guarantee.per_example:
            raise ValueError("Covariate shift needs each example's weight: pass inputs= too.")
        for batch in self._task.split_batch(whole):
            call = None
            if batch.inputs is not None:
                call = self._runner.call(self._task.model, self._arguments(batch.inputs), {})
            yield self._recorded(batch, [(batch.outputs, call)])

    @torch.no_grad()
    def _run_once(self, inputs: Any) -> tuple[Any, Call | None]:
        return self._runner.run(self._task.model, self._arguments(inputs), {})

    @torch.no_grad()
    def _recorded(self, batch: Batch, runs: list[tuple[Any, Call | None]]) -> Recorded:
        views = [(self._task.read_outputs(returned), self._frame(call)) for returned, call in runs]
        rows = batch.rows._replace(weights=self._weights(runs[0][1], views[0][0]))
        sums = None
        if isinstance(self._task.transform, Learned):
            # A model's outputs may round differently in another batch.
            given = (
                views[0][0] if self._task.model is None or batch.inputs is None else batch.inputs
            )
            sums = checksums(len(views[0][0]), given, batch.targets)
        return Recorded(views, batch.targets, rows, batch.keep, checksums=sums)

    def _arguments(self, inputs: Any) -> tuple[Any, ...]:
        return (inputs,) if self._task.model is None else self._task.model_arguments(inputs)

    def _image(self, call: Call | None) -> Any:
        return None if call is None or self._task.model is None else call.image()

    def _frame(self, call: Call | None) -> Shape | None:
        image = self._image(call)
        return None if image is None else tuple(image.shape)

    def _weights(self, call: Call | None, outputs: Any) -> Tensor | None:
        if call is None:
            return None
        weights = self._task.guarantee.weigh(lambda weigh: self._weigher.apply(weigh, call))
        if weights is not None and isinstance(outputs, (Tensor, list)):
            n = outputs.shape[0] if isinstance(outputs, Tensor) else len(outputs)
            if weights.shape[0] != n:
                raise ValueError(
                    f"The weight function gave {len(weights)} values for {n} examples."
                )
        return weights
