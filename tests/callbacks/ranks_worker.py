"""Run by torchrun on two ranks. Each check compares with what one process gets."""

import datetime
import sys
import warnings
from functools import partial

import lightning
import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import crc_torch as crc
from crc_torch.callbacks import CalibrationCallback, LightningCalibration
from tests.forms import blobs
from tests.task_cases import TASKS, custom

dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=90))
WORLD = dist.group.WORLD
RANK = dist.get_rank()


def group_figures(calibration):
    return [(group.threshold, group.n, group.n_skipped) for group in calibration.groups.values()]


def assert_same_as_one_process(make_predictor, all_batches, local_batches):
    """Compare the two ways to calibrate, and return the predictor that both ranks calibrated."""
    alone = make_predictor()
    together = make_predictor()
    expected = alone.calibrate(all_batches)
    result = together.calibrate(local_batches, group=WORLD)
    assert (result.threshold, result.n) == (expected.threshold, expected.n), (result, expected)
    assert [p.threshold for p in result.parts] == [p.threshold for p in expected.parts]
    assert group_figures(result) == group_figures(expected)
    assert result.details.get("thresholds") == expected.details.get("thresholds")
    assert together.compute(alpha=0.4, group=WORLD).threshold == alone.compute(alpha=0.4).threshold
    risk = together.evaluate(local_batches, group=WORLD).risk
    assert risk == pytest.approx(alone.evaluate(all_batches).risk)
    return together


def split_batch(columns, n_on_rank_zero):
    """Return this rank's rows as a list of one batch, or of none if it gets no rows."""
    rows = slice(n_on_rank_zero) if RANK == 0 else slice(n_on_rank_zero, None)
    batch = [column[rows] for column in columns]
    return [batch] if len(batch[0]) else []


def check_unequal_shards_and_a_rank_with_no_batches():
    for build in TASKS.values():
        task = build(21)
        for options in ({}, {"grid": task.grid}, {"guarantee": crc.Quantile(beta=0.7)}):
            make = partial(task.make, alpha=0.2, **options)
            for n_on_rank_zero in (5, 21):
                rows = range(n_on_rank_zero) if RANK == 0 else range(n_on_rank_zero, 21)
                assert_same_as_one_process(make, task.batches(), task.batches(4, rows))


def check_a_custom_loss():
    task = custom(41)
    for options in ({}, {"guarantee": crc.LearnThenTest(delta=0.2, method="fixed-sequence")}):
        make = partial(task.make, alpha=0.2, **options)
        assert_same_as_one_process(make, task.batches(), task.batches(4, range(RANK, 41, 2)))


def check_clusters_and_groups_that_span_the_ranks():
    task = TASKS["multilabel"](60)
    columns = (task.outputs, task.targets, torch.arange(60) % 17, torch.arange(60) // 25)
    for options in ({}, {"grid": 50}, {"per_class": True}, {"guarantee": crc.Quantile(beta=0.6)}):
        for fields in (crc.Fields(cluster=2, group=3), crc.Fields(inputs=0, targets=1, group=3)):
            make = partial(task.make, alpha=0.3, fields=fields, **options)
            # Rank 1 lacks a group, or has no batches.
            for n_on_rank_zero in (33, 60):
                assert_same_as_one_process(make, [columns], split_batch(columns, n_on_rank_zero))


def check_the_padding_of_a_sampler_is_left_out(task):
    """A DistributedSampler pads the 21 examples to 22."""
    dataset = TensorDataset(task.outputs, task.targets)
    for options in (
        {},
        {"grid": 50},
        {"per_class": True},
        {"guarantee": crc.HighProbability(delta=0.3, method="wsr")},
        {"guarantee": crc.CovariateShift(lambda x: x[:, 0].abs() + 1)},
    ):
        loader = DataLoader(dataset, 4, sampler=DistributedSampler(dataset, shuffle=not options))
        make = partial(task.make, alpha=0.3, **options)
        with torch.inference_mode():
            predictor = assert_same_as_one_process(make, task.batches(), loader)
        assert predictor.calibration.n == 21
    with pytest.raises(ValueError, match="group="):
        predictor.compute()
    if RANK == 0:
        predictor.state_dict()  # must not wait for the other rank


def check_enough_pixels_for_the_sampled_first_guess():
    maps = torch.rand(21, 160, 160), torch.rand(21, 160, 160) < 0.9
    rows = slice(20, None) if RANK == 0 else slice(20)
    make = partial(crc.SegmentationPredictor, alpha=0.2)
    assert_same_as_one_process(make, [maps], [[column[rows] for column in maps]])


def check_one_transform_is_fitted_on_the_examples_of_both():
    lesions = [torch.from_numpy(np.stack(side)) for side in zip(*blobs(30, (12, 12)), strict=True)]
    make = partial(crc.SegmentationPredictor, alpha=0.2, transform=crc.transforms.Learned())
    for n_on_rank_zero in (12, 30):
        local_batches = split_batch(lesions, n_on_rank_zero)
        predictor = assert_same_as_one_process(make, [lesions], local_batches)
        assert predictor.calibration.n_fitted == 10


def check_an_error_on_one_rank_reaches_both(task):
    outputs = task.outputs if RANK == 0 else task.outputs * torch.nan
    with pytest.raises(ValueError, match="NaN"):
        task.make().calibrate([(outputs, task.targets)], group=WORLD)


def check_the_callback_shards_any_loader_and_uses_the_statistics_of_rank_zero(task):
    dataset = TensorDataset(task.outputs, task.targets)
    model = nn.Sequential(nn.BatchNorm1d(7))
    expected = task.make(model, alpha=0.2).calibrate(task.batches())
    predictor = task.make(nn.parallel.DistributedDataParallel(model), alpha=0.2)
    model[0].running_mean += RANK

    shuffled = DataLoader(dataset, 4, shuffle=True, generator=torch.Generator().manual_seed(RANK))
    sampled = DataLoader(dataset, sampler=DistributedSampler(dataset))
    for loader in (shuffled, task.batches(8), sampled):
        callback = CalibrationCallback(predictor, loader)
        callback.on_train_end()
        assert predictor.calibration.n == 21
        assert predictor.calibration.threshold == expected.threshold
        assert callback.on_save() == {}

    CalibrationCallback(predictor, dataset).on_train_end()
    assert predictor.calibration.n == 21
    assert predictor.calibration.threshold == pytest.approx(expected.threshold)
    assert model[0].running_mean.tolist() == [RANK] * 7


def check_a_checkpoint_of_lightning_under_ddp(task, folder):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.predictor = task.make(nn.Sequential(nn.Linear(7, 7), nn.BatchNorm1d(7)), alpha=0.2)

        def training_step(self, batch):
            return self.predictor.model(batch[0]).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    module = Module()
    saver = lightning.pytorch.callbacks.ModelCheckpoint(folder, "last", every_n_train_steps=2)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_epochs=2,
        logger=False,
        enable_progress_bar=False,
        callbacks=[LightningCalibration(module.predictor, task.batches()), saver],
    )
    trainer.fit(module, DataLoader(TensorDataset(task.outputs, task.targets), 4))
    dist.barrier()
    restored = Module.load_from_checkpoint(f"{folder}/last.ckpt").predictor
    stored = restored.calibration
    assert stored.n == 21
    assert stored.threshold == restored.calibrate(task.batches()).threshold


def main(folder):
    warnings.simplefilter("ignore", crc.InfeasibleWarning)
    torch.manual_seed(0)
    check_unequal_shards_and_a_rank_with_no_batches()
    check_a_custom_loss()
    check_clusters_and_groups_that_span_the_ranks()
    task = TASKS["multilabel"](21)
    check_the_padding_of_a_sampler_is_left_out(task)
    check_enough_pixels_for_the_sampled_first_guess()
    check_one_transform_is_fitted_on_the_examples_of_both()
    check_an_error_on_one_rank_reaches_both(task)
    check_the_callback_shards_any_loader_and_uses_the_statistics_of_rank_zero(task)
    check_a_checkpoint_of_lightning_under_ddp(task, folder)
    print(f"rank {RANK} agrees", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
