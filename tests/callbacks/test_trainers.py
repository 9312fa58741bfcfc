import copy
import random

import lightning
import numpy as np
import pytest
import pytorch_lightning
import torch
import torch.nn.functional as F
import transformers
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader

import crc_torch as crc
from crc_torch.callbacks import CalibrationCallback, LightningCalibration, TransformersCalibration

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)


class Noisy(torch.utils.data.Dataset):
    """Draws on every random stream, without changing its examples."""

    def __init__(self, seed):
        self.x = torch.randn(32, 4, generator=torch.Generator().manual_seed(seed))

    def __len__(self):
        return 32

    def __getitem__(self, i):
        random.random(), np.random.rand(), torch.rand(1)
        return {"x": self.x[i], "labels": (self.x[i] > -0.5).float()}


TRAIN, HELD, FINAL = (DataLoader(Noisy(seed), 8, shuffle=True) for seed in range(3))


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 4)
        )

    def forward(self, x, labels=None):
        logits = self.layers(x)
        if labels is None:
            return {"logits": logits}
        return {"loss": F.binary_cross_entropy_with_logits(logits, labels), "logits": logits}


def afresh(net, loader=HELD):
    return pytest.approx(
        crc.MultilabelPredictor(net, alpha=0.2).calibrate(loader).threshold, abs=1e-6
    )


def identical(a, b):
    torch.testing.assert_close(a.state_dict(), b.state_dict(), rtol=0, atol=0)


def test_a_plain_loop_is_not_disturbed():
    def train(hooked):
        lightning.seed_everything(0, verbose=False)
        net, logged = Net(), []
        predictor, optimizer = (
            crc.MultilabelPredictor(net, alpha=0.2),
            torch.optim.SGD(net.parameters(), 0.1),
        )
        callback = CalibrationCallback(
            predictor, HELD, final_loader=FINAL, every_n_steps=3, log=logged.append
        )
        for step, batch in enumerate((b for _ in range(2) for b in TRAIN), start=1):
            net(**batch)["loss"].backward()
            if hooked:
                callback.on_step_end(step)
            optimizer.step()
        if hooked:
            assert callback.on_epoch_end(1) == {}
            assert callback.on_save().keys() == {
                "crc_lambda_hat",
                "crc_empirical_risk",
                "crc_set_size",
            }
            assert callback.on_save() == {}
            callback.on_train_end()
        return predictor, len(logged), (random.random(), np.random.rand(), torch.rand(1).item())

    (plain, _, streams), (hooked, count, same_streams) = train(False), train(True)
    identical(plain.model, hooked.model)
    assert (count, same_streams) == (4, streams)
    assert hooked.calibration.threshold == afresh(hooked.model, FINAL)


class Lit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.predictor = crc.MultilabelPredictor(Net(), alpha=0.2)

    def training_step(self, batch):
        return self.predictor.model(**batch)["loss"]

    def validation_step(self, batch):
        self.log("loss", self.predictor.model(**batch)["loss"], batch_size=8)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


def fit(folder, callbacks, epochs=2, resume=None, **schedule):
    lightning.seed_everything(0, verbose=False)
    module = Lit()
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=callbacks(module),
        logger=CSVLogger(folder, version=0),
        enable_progress_bar=False,
        enable_model_summary=False,
        **schedule,
    )
    trainer.fit(module, TRAIN, HELD, ckpt_path=resume)
    return module


@pytest.mark.filterwarnings("ignore:The weights have changed")
@pytest.mark.parametrize("averaging", [None, "before", "after"])
def test_every_lightning_checkpoint_holds_the_threshold_of_its_weights(tmp_path, averaging):
    def others(_):
        return [WeightAveraging()] if averaging else []

    def callbacks(module):
        mine = [LightningCalibration(module.predictor, HELD, final_loader=FINAL), *others(module)]
        savers = [
            ModelCheckpoint(tmp_path, "step{step}", every_n_train_steps=3, save_top_k=-1),
            ModelCheckpoint(tmp_path, "best", monitor="crc_set_size"),
        ]
        return savers + (mine[::-1] if averaging == "before" else mine)

    module = fit(tmp_path, callbacks)
    identical(module.predictor.model, fit(tmp_path / "plain", others).predictor.model)
    assert module.predictor.calibration.threshold == afresh(module.predictor.model, FINAL)
    assert "crc_lambda_hat" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()
    files = sorted(tmp_path.glob("*.ckpt"))
    assert len(files) == 3
    for file in files:
        restored = Lit.load_from_checkpoint(file, weights_only=True).predictor
        assert restored.calibration.threshold == afresh(restored.model)


@pytest.mark.filterwarnings("ignore:The weights have changed")
def test_lightning_resumes_with_the_calibration(tmp_path):
    seen = []

    class Witness(lightning.Callback):
        def on_train_start(self, trainer, module):
            seen.append(module.outside[0].calibration)

    def callbacks(module):
        # The predictor is no part of the module here, so only the callback can restore it.
        module.outside = [crc.MultilabelPredictor(module.predictor.model, alpha=0.2)]
        return [
            LightningCalibration(module.outside[0], HELD),
            ModelCheckpoint(tmp_path, "last"),
            Witness(),
        ]

    first = fit(tmp_path, callbacks, epochs=1).outside[0].calibration
    second = fit(tmp_path / "again", callbacks, resume=tmp_path / "last.ckpt").outside[0]
    assert seen == [None, first]
    assert first.threshold != second.calibration.threshold == afresh(second.model)


def train_with_transformers(folder, hooked, resume=None, **options):
    transformers.set_seed(0)
    net = Net()
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=9,
        learning_rate=0.1,
        per_device_train_batch_size=8,
        eval_strategy="steps",
        eval_steps=3,
        save_steps=3,
        logging_steps=1,
        use_cpu=True,
        disable_tqdm=True,
        report_to=[],
        **options,
    )
    trainer = transformers.Trainer(
        net, arguments, train_dataset=TRAIN.dataset, eval_dataset=HELD.dataset
    )
    predictor = crc.MultilabelPredictor(net, alpha=0.2)
    if hooked:
        trainer.add_callback(
            TransformersCalibration(trainer, predictor, HELD, final_loader=FINAL, every_n_steps=2)
        )
    trainer.train(resume_from_checkpoint=resume)
    return trainer, predictor


def reloaded(folder):
    from safetensors.torch import load_file

    predictor = crc.MultilabelPredictor(Net())
    predictor.model.load_state_dict(load_file(folder / "model.safetensors"))
    predictor.calibration = crc.Calibration.load(folder / "calibration.json")
    return predictor


def test_transformers_checkpoints_logs_and_resuming(tmp_path):
    trainer, predictor = train_with_transformers(tmp_path, True)
    plain = train_with_transformers(tmp_path / "plain", False)[0]
    identical(trainer.model, plain.model)
    history = trainer.state.log_history
    assert sum("loss" in entry for entry in history) == 9
    assert [entry["step"] for entry in history if "crc_set_size" in entry] == [2, 3, 4, 6, 8, 9, 9]
    for step in (3, 6, 9):
        restored = reloaded(tmp_path / f"checkpoint-{step}")
        assert restored.calibration.threshold == afresh(restored.model)
    resumed = train_with_transformers(tmp_path / "resumed", True, str(tmp_path / "checkpoint-3"))[1]
    assert resumed.calibration.threshold == afresh(resumed.model, FINAL)
    assert crc.Calibration.load(tmp_path / "calibration.json") == predictor.calibration


def test_transformers_calibrates_the_best_weights_at_the_end(tmp_path):
    # The largest sets are asked for, so that the weights kept are not the last.
    options = {
        "load_best_model_at_end": True,
        "metric_for_best_model": "crc_set_size",
        "greater_is_better": True,
    }
    trainer, predictor = train_with_transformers(tmp_path, True, **options)
    assert trainer.state.best_global_step < 9
    best = reloaded(tmp_path / f"checkpoint-{trainer.state.best_global_step}")
    assert predictor.calibration.threshold == afresh(copy.deepcopy(best.model), FINAL)


@pytest.mark.parametrize(
    "schedule", [{"check_val_every_n_epoch": 2}, {"val_check_interval": 0.5}, {}]
)
def test_a_monitored_set_size_is_that_of_the_checkpoint(tmp_path, schedule):
    saver = ModelCheckpoint(tmp_path, monitor="crc_set_size")
    fit(
        tmp_path,
        lambda m: [LightningCalibration(m.predictor, HELD, every_n_epochs=3), saver],
        4,
        **schedule,
    )
    best = Lit.load_from_checkpoint(saver.best_model_path).predictor
    assert saver.best_model_score.item() == pytest.approx(best.evaluate(HELD).set_size)


def fit_with(package, tmp_path, others=(), first=False, epochs=1, **options):
    class Module(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.predictor = crc.MultilabelPredictor(Net(), alpha=0.2)
            self.predictor.model.layers[1].momentum = 0

        def training_step(self, batch):
            return self.predictor.model(**batch)["loss"]

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0)

    module = Module()
    own = LightningCalibration(module.predictor, HELD)
    trainer = package.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        default_root_dir=tmp_path,
        enable_progress_bar=False,
        callbacks=[own, *others] if first else [*others, own],
        **options,
    )
    trainer.fit(module, TRAIN)
    return module.predictor, trainer


@pytest.mark.parametrize(
    ("precision", "dtype"), [("bf16-true", torch.bfloat16), ("64-true", torch.float64)]
)
def test_a_true_precision_reaches_the_calibration_batches(precision, dtype, tmp_path):
    predictor, _ = fit_with(lightning, tmp_path, precision=precision)
    batches = [(batch["x"].to(dtype), batch["labels"]) for batch in HELD]
    assert predictor.is_current() and predictor.calibration.threshold == afresh(
        predictor.model, batches
    )


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("package", [lightning.pytorch, pytorch_lightning])
def test_lightning_stops_early_under_either_name_and_in_any_order(package, first, tmp_path):
    stop = package.callbacks.EarlyStopping("crc_set_size", patience=1)
    predictor, trainer = fit_with(package, tmp_path, [stop], first, epochs=5)
    assert trainer.current_epoch == 2 and predictor.calibration.threshold == afresh(predictor.model)


def test_the_trainer_stops_early_on_a_callback_that_was_given_first(tmp_path):
    arguments = transformers.TrainingArguments(
        tmp_path,
        eval_strategy="epoch",
        save_strategy="no",
        metric_for_best_model="crc_set_size",
        greater_is_better=False,
        num_train_epochs=5,
        learning_rate=0,
        report_to=[],
    )
    model, stop = Net(), transformers.EarlyStoppingCallback(1)
    model.layers[1].momentum = 0
    trainer = transformers.Trainer(
        model, arguments, train_dataset=TRAIN.dataset, eval_dataset=HELD.dataset, callbacks=[stop]
    )
    trainer.add_callback(
        TransformersCalibration(trainer, crc.MultilabelPredictor(model, alpha=0.2), HELD)
    )
    trainer.train()
    assert trainer.state.epoch == 2
