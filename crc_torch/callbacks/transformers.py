"""The adapter for transformers' ``Trainer``."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import require
from ..predictors.base import Predictor
from .loop import CalibrationCallback

if TYPE_CHECKING:
    from transformers import Trainer, TrainerControl, TrainerState, TrainingArguments

FILE = "calibration.json"
TrainerCallback: Any = require("transformers", "TransformersCalibration").TrainerCallback


class TransformersCalibration(TrainerCallback):
    """Calibrates during ``train``, and writes ``calibration.json`` beside each checkpoint.

    The final weights' calibration goes to ``output_dir``. Every evaluation gains
    ``eval_crc_set_size``, for ``metric_for_best_model``.

    Args:
        trainer: The one that it is added to, which a callback is not handed.
        predictor: The predictor to calibrate.
        loader: Held-out batches, which can be read many times.
        options: As for :class:`CalibrationCallback`.

    >>> trainer.add_callback(TransformersCalibration(trainer, predictor, data))  # doctest: +SKIP
    """

    def __init__(
        self, trainer: Trainer, predictor: Predictor, loader: Iterable[Any], **options: Any
    ) -> None:
        self._trainer, self._core = trainer, CalibrationCallback(predictor, loader, **options)

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        # Early stopping reads the metrics that on_evaluate adds, whatever order the user gave.
        handler = self._trainer.callback_handler
        handler.callbacks = sorted(
            handler.callbacks, key=lambda c: hasattr(c, "early_stopping_patience")
        )
        # The checkpoint's folder is not told to callbacks, and its weights give the same result.
        if state.global_step:
            self._report(self._core.on_save(), control)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        self._report(self._core.on_step_end(state.global_step), control)

    def on_epoch_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        self._report(self._core.on_epoch_end(math.ceil(round(state.epoch, 6))), control)

    def on_evaluate(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        metrics: dict[str, float],
        **_: object,
    ) -> None:
        self._report(self._core.on_save(), control)
        metrics.update({f"eval_{name}": value for name, value in self._core.metrics().items()})

    def on_save(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        self._report(self._core.on_save(), control)
        self._write(args, Path(args.output_dir, f"checkpoint-{state.global_step}"))

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object
    ) -> None:
        self._report(self._core.on_train_end(), control)
        self._write(args, Path(args.output_dir))

    def _report(self, metrics: dict[str, float], control: TrainerControl) -> None:
        if metrics:
            # Logging clears the flag by which the trainer is about to log its own loss.
            pending = control.should_log
            self._trainer.log(dict(metrics))
            control.should_log = pending

    def _write(self, args: TrainingArguments, folder: Path) -> None:
        calibration = self._core.predictor.calibration
        if args.should_save and calibration is not None:
            calibration.save(folder / FILE)
