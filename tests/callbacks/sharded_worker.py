"""Run by torchrun on two ranks: sharded models and real trainers, with 45 examples."""

import copy
import datetime
import sys
import warnings

import accelerate
import lightning
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
import transformers
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import crc_torch as crc
from crc_torch.callbacks import CalibrationCallback, LightningCalibration, TransformersCalibration

dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=90))
WORLD, RANK, MESH = dist.group.WORLD, dist.get_rank(), init_device_mesh("cpu", (2,))
warnings.simplefilter("ignore")
torch.manual_seed(0)
X = torch.randn(45, 8)
Y = (X + torch.randn(45, 8) > -1).float()
DATA = TensorDataset(X, Y)


def network():
    return nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Linear(8, 8))


def agrees(result, plain):
    expected = crc.MultilabelPredictor(plain).calibrate([(X, Y)])
    assert (result.n, result.threshold) == (45, pytest.approx(expected.threshold, abs=1e-5)), result


def shard(net):
    for part in (net[0], net[2], net):
        fully_shard(part, mesh=MESH)
    return net


def batches(rows, size=8):
    return list(zip(X[rows].split(size), Y[rows].split(size), strict=True)) if len(X[rows]) else []


def train(net, plain):
    """One step, which works only if the ranks are still in step. ``plain`` gets the new weights."""
    F.binary_cross_entropy_with_logits(net(X), Y).backward()
    torch.optim.SGD(net.parameters(), 1.0).step()
    net.zero_grad()
    plain.load_state_dict(get_model_state_dict(net, options=StateDictOptions(full_state_dict=True)))


# Unequal and empty shards, for every wrapper whose forward talks to the other rank.
WRAPPERS = {
    "fsdp": shard,
    "fsdp in a function": lambda net: (lambda inner: lambda x: inner(x))(shard(net)),
    "compiled ddp": lambda net: torch.compile(
        nn.parallel.DistributedDataParallel(net), backend="eager"
    ),
}
for wrap in WRAPPERS.values():
    plain = network()
    model = wrap(copy.deepcopy(plain))
    predictor = crc.MultilabelPredictor(model)
    for cut in (5, 45, 0):
        mine = batches(slice(cut, None) if RANK else slice(cut))
        agrees(predictor.calibrate(mine, group=WORLD), plain)
        assert predictor.evaluate(mine, group=WORLD).n == 45 and predictor.is_current() is True
    with pytest.raises(ValueError, match="NaN"):
        predictor.calibrate([(X * torch.nan, Y)] if RANK else batches(slice(45)), group=WORLD)
    train(predictor.networks()[0], plain)
    assert predictor.is_current() is False
    assert CalibrationCallback(predictor, DataLoader(DATA, 7)).on_save()
    agrees(predictor.calibration, plain)

# An attack that calls backward() leaves no gradient for the next step, and sends none.
for wrap in (shard, nn.parallel.DistributedDataParallel):
    model = wrap(network())

    def attack(x, y, model=model):
        F.binary_cross_entropy_with_logits(model(x.requires_grad_()), y).backward()
        return x + 0.1 * x.grad.sign()

    predictor = crc.MultilabelPredictor(model, guarantee=crc.Adversarial([attack]))
    CalibrationCallback(predictor, DataLoader(DATA, 7)).on_train_end()
    assert predictor.calibration.n == 45 and predictor.is_current()
    assert all(weight.grad is None for weight in model.parameters())
    train(model, network())

plain = network()
predictor = crc.MultilabelPredictor(shard(copy.deepcopy(plain)))
with pytest.raises(ValueError, match="DataLoader"):
    predictor.calibrate(DATA, group=WORLD)
predictor.calibrate([(X, Y)])
predictor(X)  # leaves the root gathered
assert predictor.is_current() is True

# Lightning's model-parallel checkpoints, spread over the ranks or gathered on one.
module = lightning.LightningModule()
module.predictor = predictor
hook = LightningCalibration(predictor, batches(slice(45), 9))
for full in (False, True):
    train(predictor.model, plain)
    options = StateDictOptions(full_state_dict=full, cpu_offload=True)
    checkpoint = {"state_dict": get_model_state_dict(module, options=options)}
    hook.on_save_checkpoint(None, module, checkpoint)
    agrees(crc.Calibration.from_dict(checkpoint["crc_calibration"]), plain)
    if RANK == 0:
        restored = crc.MultilabelPredictor()
        restored.set_extra_state(checkpoint["state_dict"]["predictor._extra_state"])
        assert restored.calibration == predictor.calibration

# Tensor parallelism needs the same batches on both ranks.
plain = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
plan = {"0": ColwiseParallel(), "1": RowwiseParallel()}
predictor = crc.MultilabelPredictor(parallelize_module(copy.deepcopy(plain), MESH, plan))
with pytest.raises(ValueError, match="tensor-parallel"):
    predictor.calibrate(batches(slice(RANK, None, 2)), group=WORLD)
CalibrationCallback(predictor, DataLoader(DATA, 7)).on_train_end()
agrees(predictor.calibration, plain)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(zip(X, Y, strict=True))


# accelerate: a sharded loader, and a stream that rank 0 reads and sends on.
accelerator, plain = accelerate.Accelerator(cpu=True), network()
predictor = crc.MultilabelPredictor(accelerator.prepare(copy.deepcopy(plain)))
dispatched = accelerate.data_loader.prepare_data_loader(
    DataLoader(Stream(), 8), accelerator.device, put_on_device=True, dispatch_batches=True
)
for loader in (accelerator.prepare(DataLoader(DATA, 8, shuffle=True)), dispatched):
    agrees(predictor.calibrate(loader, group=WORLD), plain)
    CalibrationCallback(predictor, loader).on_train_end()
    agrees(predictor.calibration, plain)


class Net(nn.Linear):
    def forward(self, x, labels=None):
        logits = super().forward(x)
        loss = None if labels is None else F.binary_cross_entropy_with_logits(logits, labels)
        return {"loss": loss, "logits": logits}


model, rows = Net(8, 8), [{"x": x, "labels": y} for x, y in DATA]
arguments = transformers.TrainingArguments(
    sys.argv[1],
    use_cpu=True,
    num_train_epochs=2,
    learning_rate=0.1,
    disable_tqdm=True,
    report_to=[],
)
trainer = transformers.Trainer(model, arguments, train_dataset=rows, eval_dataset=rows)
predictor = crc.MultilabelPredictor(model)
trainer.add_callback(TransformersCalibration(trainer, predictor, trainer.get_eval_dataloader()))
trainer.train()
dist.barrier()
assert arguments.world_size == 2
agrees(crc.Calibration.load(f"{sys.argv[1]}/calibration.json"), model)

print(f"rank {RANK} agrees", flush=True)
dist.destroy_process_group()
