"""The callback for a plain PyTorch loop, on which the trainers' adapters are built."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import torch.distributed as dist

from ..calibration.distributed import Collectives
from ..calibration.result import Calibration
from ..predictors.base import Predictor
from ..predictors.sharding import is_sharded, tensor_parallel_peers
from .isolation import first_ranks_buffers, private_randomness, shard


class CalibrationCallback:
    """Calibrates ``predictor`` now and then, and on the final weights.

    The hooks return the metrics ``crc_lambda_hat``, ``crc_empirical_risk`` and ``crc_set_size``
    when they calibrate, and ``{}`` otherwise. Under ``torch.distributed``, every rank must call
    them.

    Args:
        predictor: The predictor to calibrate.
        loader: Held-out batches, which can be read many times.
        final_loader: Other held-out batches, for the final weights alone. Data whose metrics chose
            the checkpoint no longer carries the guarantee.
        every_n_epochs, every_n_steps: How often. With neither, after every epoch.
        log: Called with the metrics.
        sharded: Whether the loaders already give each rank its own examples, by other means than
            a ``DistributedSampler`` or accelerate.

    Attributes:
        convert: What the model's arguments pass through, such as a trainer's cast.

    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> callback = CalibrationCallback(crc.MultilabelPredictor(), data, every_n_epochs=2)
    >>> callback.on_epoch_end(1), callback.on_epoch_end(2)["crc_empirical_risk"]
    ({}, 0.09)
    """

    def __init__(
        self,
        predictor: Predictor,
        loader: Iterable[Any],
        *,
        final_loader: Iterable[Any] | None = None,
        every_n_epochs: int | None = None,
        every_n_steps: int | None = None,
        log: Callable[[dict[str, float]], Any] | None = None,
        sharded: bool = False,
    ) -> None:
        if isinstance(loader, Iterator) or isinstance(final_loader, Iterator):
            raise ValueError("The loader is read many times, so it cannot be a one-shot iterator.")
        if any(every is not None and every < 1 for every in (every_n_epochs, every_n_steps)):
            raise ValueError("every_n_epochs and every_n_steps must be at least 1.")
        self.predictor, self._loader = predictor, loader
        self._final_loader = loader if final_loader is None else final_loader
        self._every_n_epochs = every_n_epochs or (None if every_n_steps else 1)
        self._every_n_steps, self._log, self._sharded = every_n_steps, log, sharded
        self.convert: Callable[[Any], Any] | None = None
        self._latest: dict[str, float] = {}
        self._measured: Calibration | None = None

    def on_step_end(self, steps: int) -> dict[str, float]:
        """Call with the number of optimiser steps done, counted from 1."""
        due = self._every_n_steps and steps % self._every_n_steps == 0
        return self._calibrate(self._loader) if due else {}

    def on_epoch_end(self, epochs: int) -> dict[str, float]:
        """Call with the number of epochs done, counted from 1."""
        due = self._every_n_epochs and epochs % self._every_n_epochs == 0
        return self._calibrate(self._loader) if due else {}

    def on_save(self) -> dict[str, float]:
        """Call before saving a checkpoint: calibrates if the weights have moved since last time."""
        # Weights that cannot be seen may always have moved.
        current = bool(self.predictor.networks()) and self.predictor.is_current()
        return {} if all(_world().gather(current)) else self._calibrate(self._loader)

    def metrics(self) -> dict[str, float]:
        """The metrics of the present weights, calibrating only if they are not at hand."""
        fresh = self.on_save()
        known = self._latest if self._measured is self.predictor.calibration else None
        return fresh or known or self._calibrate(self._loader)

    def on_train_end(self) -> dict[str, float]:
        """Call once the weights that will be kept are in place."""
        return self._calibrate(self._final_loader)

    def _calibrate(self, loader: Iterable[Any]) -> dict[str, float]:
        predictor, ranks = self.predictor, _world()
        if (
            ranks.size > 1
            and not (self._sharded or is_sharded(loader))
            and tensor_parallel_peers(predictor.networks())
        ):
            # They compute each output together, so each reads the whole loader.
            ranks = Collectives()

        def mine() -> Iterable[Any]:
            return loader if self._sharded else shard(loader, ranks)

        with (
            private_randomness(predictor.networks(), loader),
            first_ranks_buffers(predictor.networks(), ranks),
            nullcontext() if self.convert is None else predictor.converting(self.convert),
        ):
            result = predictor.calibrate(mine(), group=ranks.group)
            metrics = {"crc_empirical_risk": result.empirical_risk}
            if result.lambda_hat is not None:
                metrics["crc_lambda_hat"] = result.lambda_hat
                size = predictor.evaluate(mine(), group=ranks.group).set_size
                metrics |= {} if math.isnan(size) else {"crc_set_size": size}
        # This rank's own statistics are back, and are no change of the weights.
        predictor.calibration = self._measured = result
        self._latest = metrics
        if self._log is not None:
            self._log(metrics)
        return metrics


def _world() -> Collectives:
    return Collectives(dist.group.WORLD if dist.is_available() and dist.is_initialized() else None)
