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
WORLD, RANK = dist.group.WORLD, dist.get_rank()
warnings.simplefilter("ignore", crc.InfeasibleWarning)
torch.manual_seed(0)


def check(make, whole, mine):
    alone, together = make(), make()
    expected, result = alone.calibrate(whole), together.calibrate(mine, group=WORLD)
    assert (result.threshold, result.n) == (expected.threshold, expected.n), (result, expected)
    assert [p.threshold for p in result.parts] == [p.threshold for p in expected.parts]
    figures = [
        [(g.threshold, g.n, g.n_skipped) for g in r.groups.values()] for r in (result, expected)
    ]
    assert figures[0] == figures[1]
    assert result.details.get("thresholds") == expected.details.get("thresholds")
    assert together.compute(alpha=0.4, group=WORLD).threshold == alone.compute(alpha=0.4).threshold
    assert together.evaluate(mine, group=WORLD).risk == pytest.approx(alone.evaluate(whole).risk)
    return together


# Unequal shards, and a rank with no batches.
for task in (build(21) for build in TASKS.values()):
    for options in ({}, {"grid": task.grid}, {"guarantee": crc.Quantile(beta=0.7)}):
        for cut in (5, 21):
            rows = range(cut) if RANK == 0 else range(cut, 21)
            check(
                lambda t=task, o=options: t.make(alpha=0.2, **o),
                task.batches(),
                task.batches(4, rows),
            )

task = custom(41)
for options in ({}, {"guarantee": crc.LearnThenTest(delta=0.2, method="fixed-sequence")}):
    mine = task.batches(4, range(RANK, 41, 2))
    check(lambda o=options: task.make(alpha=0.2, **o), task.batches(), mine)

# Clusters and groups span the ranks, and rank 1 lacks a group or has no batches.
task = TASKS["multilabel"](60)
columns = (task.outputs, task.targets, torch.arange(60) % 17, torch.arange(60) // 25)
for options in ({}, {"grid": 50}, {"per_class": True}, {"guarantee": crc.Quantile(beta=0.6)}):
    for fields in (crc.Fields(cluster=2, group=3), crc.Fields(inputs=0, targets=1, group=3)):
        for cut in (33, 60):
            mine = [[x[cut:] if RANK else x[:cut] for x in columns]][
                : 0 if RANK and cut == 60 else 1
            ]
            check(lambda o=options, f=fields: task.make(alpha=0.3, fields=f, **o), [columns], mine)

# DistributedSampler pads 21 examples to 22.
task = TASKS["multilabel"](21)
dataset = TensorDataset(task.outputs, task.targets)
for options in (
    {},
    {"grid": 50},
    {"per_class": True},
    {"guarantee": crc.HighProbability(delta=0.3, method="wsr")},
    {"guarantee": crc.CovariateShift(lambda x: x[:, 0].abs() + 1)},
):
    loader = DataLoader(dataset, 4, sampler=DistributedSampler(dataset, shuffle=not options))
    with torch.inference_mode():
        predictor = check(lambda o=options: task.make(alpha=0.3, **o), task.batches(), loader)
    assert predictor.calibration.n == 21
with pytest.raises(ValueError, match="group="):
    predictor.compute()
if RANK == 0:
    predictor.state_dict()

# Enough pixels for the sampled first guess.
maps = torch.rand(21, 160, 160), torch.rand(21, 160, 160) < 0.9
check(
    lambda: crc.SegmentationPredictor(alpha=0.2),
    [maps],
    [[x[:20] if RANK else x[20:] for x in maps]],
)

# One fit from the examples of both, of which one may have none.
lesions = [torch.from_numpy(np.stack(side)) for side in zip(*blobs(30, (12, 12)), strict=True)]
learned = partial(crc.SegmentationPredictor, alpha=0.2, transform=crc.transforms.Learned())
for cut in (12, 30):
    mine = [[x[cut:] if RANK else x[:cut] for x in lesions]][: 0 if RANK and cut == 30 else 1]
    assert check(learned, [lesions], mine).calibration.n_fitted == 10

# A rank that raises.
with pytest.raises(ValueError, match="NaN"):
    task.make().calibrate([(task.outputs * (torch.nan if RANK else 1), task.targets)], group=WORLD)

# The callback shards a whole loader, however each rank shuffles it, and uses rank 0's statistics.
model = nn.Sequential(nn.BatchNorm1d(7))
expected = task.make(model, alpha=0.2).calibrate(task.batches())
predictor = task.make(nn.parallel.DistributedDataParallel(model), alpha=0.2)
model[0].running_mean += RANK
shuffled = DataLoader(dataset, 4, shuffle=True, generator=torch.Generator().manual_seed(RANK))
sampled = DataLoader(dataset, sampler=DistributedSampler(dataset))
for loader in (shuffled, task.batches(8), sampled):
    callback = CalibrationCallback(predictor, loader)
    callback.on_train_end()
    assert (predictor.calibration.n, predictor.calibration.threshold) == (21, expected.threshold)
    assert callback.on_save() == {}
CalibrationCallback(predictor, dataset).on_train_end()
assert (predictor.calibration.n, predictor.calibration.threshold) == (
    21,
    pytest.approx(expected.threshold),
)
assert model[0].running_mean.tolist() == [RANK] * 7


class Lit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.predictor = task.make(nn.Sequential(nn.Linear(7, 7), nn.BatchNorm1d(7)), alpha=0.2)

    def training_step(self, batch):
        return self.predictor.model(batch[0]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


module = Lit()
saver = lightning.pytorch.callbacks.ModelCheckpoint(sys.argv[1], "last", every_n_train_steps=2)
trainer = lightning.Trainer(
    accelerator="cpu",
    devices=2,
    strategy="ddp",
    max_epochs=2,
    logger=False,
    enable_progress_bar=False,
    callbacks=[LightningCalibration(module.predictor, task.batches()), saver],
)
trainer.fit(module, DataLoader(dataset, 4))
dist.barrier()
restored = Lit.load_from_checkpoint(f"{sys.argv[1]}/last.ckpt").predictor
stored = restored.calibration
assert (stored.n, stored.threshold) == (21, restored.calibrate(task.batches()).threshold)

print(f"rank {RANK} agrees", flush=True)
dist.destroy_process_group()
