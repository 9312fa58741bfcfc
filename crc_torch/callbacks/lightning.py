"""The adapter for Lightning's ``Trainer``."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..calibration.result import Calibration
from ..errors import require
from ..predictors.base import Predictor
from .loop import CalibrationCallback

KEY = "crc_calibration"


def _packages() -> list[Any]:
    """Lightning comes under two names, and each one's trainer takes only its own callbacks."""
    found = []
    for name in ("lightning.pytorch", "pytorch_lightning"):
        with suppress(ModuleNotFoundError):
            found.append(import_module(name))
    return found or [require("lightning.pytorch", "LightningCalibration")]


_PACKAGES = _packages()
_CHECKPOINTS = tuple(package.callbacks.Checkpoint for package in _PACKAGES)

if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule, Trainer
else:
    Callback = type(
        "Callback", tuple(package.Callback for package in _PACKAGES), {"__module__": __name__}
    )
    LightningModule, Trainer = _PACKAGES[0].LightningModule, _PACKAGES[0].Trainer


class LightningCalibration(Callback):
    """Calibrates during ``fit``, and stores in each checkpoint the calibration of its weights.

    That is ``checkpoint["crc_calibration"]``, and also the predictor's own state if the predictor
    is an attribute of the LightningModule. Lightning tells callbacks nothing of a weights-only
    checkpoint.

    Args:
        predictor: The predictor to calibrate.
        loader: Held-out batches, which can be read many times.
        options: As for :class:`CalibrationCallback`.

    >>> Trainer(callbacks=[LightningCalibration(predictor, held_out)])  # doctest: +SKIP
    """

    def __init__(self, predictor: Predictor, loader: Iterable[Any], **options: Any) -> None:
        self._core = CalibrationCallback(predictor, loader, **options)
        self._step = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # With a true precision such as bf16-true, the model takes only inputs of its own dtype.
        self._core.convert = trainer.precision_plugin.convert_input

        # Run after the callbacks that swap weights, whatever order the user listed them in, and
        # before those that read the metrics.
        def turn(callback: Callback) -> int:
            watches = isinstance(callback, _CHECKPOINTS) or hasattr(callback, "monitor")
            return 2 if watches else int(isinstance(callback, LightningCalibration))

        trainer.callbacks = sorted(trainer.callbacks, key=turn)  # type: ignore[attr-defined]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._step = trainer.global_step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *_: object, **__: object
    ) -> None:
        # With gradient accumulation, several batches end at one step.
        if trainer.global_step != self._step:
            self._step = step = trainer.global_step
            periods = [getattr(c, "_every_n_train_steps", 0) for c in _monitors(trainer)]
            read = any(period and step % period == 0 for period in periods)
            metrics = self._core.on_step_end(step) or (self._core.metrics() if read else {})
            pl_module.log_dict(metrics, on_step=True, on_epoch=False)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _monitors(trainer) and trainer.state.fn == "fit" and not trainer.sanity_checking:
            pl_module.log_dict(self._core.metrics())

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = self._core.on_epoch_end(trainer.current_epoch + 1)
        pl_module.log_dict(metrics or (self._core.metrics() if _monitors(trainer) else {}))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = self._core.on_train_end()
        for logger in trainer.loggers:  # log_dict is not allowed in this hook
            logger.log_metrics(metrics, step=trainer.global_step)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        predictor, saved = self._core.predictor, checkpoint["state_dict"]
        if "current_model_state" in checkpoint and any(map(_is_sharded, pl_module.parameters())):
            checkpoint[KEY] = None  # averaged weights cannot be put into a sharded model to run
            return
        with self._weights_of(saved, pl_module):
            self._core.on_save()
            checkpoint[KEY] = predictor.calibration and predictor.calibration.to_dict()
            for name, module in pl_module.named_modules(remove_duplicate=False):
                # Of a gathered checkpoint, only rank 0 holds anything.
                if module is predictor and f"{name}._extra_state" in saved:
                    saved[f"{name}._extra_state"] = predictor.get_extra_state()

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Lightning has loaded the weights by now. An averaged run resumes from other weights than
        # those that the calibration is for.
        stored = None if "current_model_state" in checkpoint else checkpoint.get(KEY)
        self._core.predictor.calibration = stored and Calibration.from_dict(stored)

    @contextmanager
    def _weights_of(self, saved: dict[str, Any], pl_module: LightningModule) -> Iterator[None]:
        """Run with the checkpoint's weights, which under averaging are not the live ones."""
        predictor = self._core.predictor
        before = None if predictor.is_current() is False else predictor.calibration
        live = dict(pl_module.named_parameters()) | dict(pl_module.named_buffers())
        other = {
            name: (tensor, tensor.data)
            for name, tensor in live.items()
            if name in saved
            and not _is_sharded(tensor)
            and saved[name].shape == tensor.shape
            and not saved[name].to(tensor.device).equal(tensor)
        }
        try:
            for name, (tensor, _) in other.items():
                tensor.data = saved[name].to(tensor.device, copy=True)
            yield
        finally:
            for tensor, data in other.values():
                tensor.data = data
            if other:
                predictor.calibration = before


def _is_sharded(weight: Any) -> bool:
    return hasattr(weight, "device_mesh")


def _monitors(trainer: Any) -> list[Callback]:
    """The callbacks that watch one of these metrics, which must be fresh whenever they look."""
    return [c for c in trainer.callbacks if str(getattr(c, "monitor", "")).startswith("crc_")]
