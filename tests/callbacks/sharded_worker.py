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
WORLD = dist.group.WORLD
RANK = dist.get_rank()
MESH = init_device_mesh("cpu", (2,))
torch.manual_seed(0)
X = torch.randn(45, 8)
Y = (X + torch.randn(45, 8) > -1).float()
DATA = TensorDataset(X, Y)


def network():
    return nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Linear(8, 8))


def assert_agrees(result, plain):
    """Compare ``result`` with what one process gets for the unwrapped model ``plain``."""
    expected = crc.MultilabelPredictor(plain).calibrate([(X, Y)])
    assert (result.n, result.threshold) == (45, pytest.approx(expected.threshold, abs=1e-5)), result


def fsdp(net):
    for part in (net[0], net[2], net):
        fully_shard(part, mesh=MESH)
    return net


def fsdp_in_a_function(net):
    sharded = fsdp(net)
    return lambda x: sharded(x)


def compiled_ddp(net):
    return torch.compile(nn.parallel.DistributedDataParallel(net), backend="eager")


def batches(rows, size=8):
    if not len(X[rows]):
        return []
    return list(zip(X[rows].split(size), Y[rows].split(size), strict=True))


def train_one_step(net, plain):
    """Train ``net``, which works only if the ranks are in step, and copy it into ``plain``."""
    F.binary_cross_entropy_with_logits(net(X), Y).backward()
    torch.optim.SGD(net.parameters(), 1.0).step()
    net.zero_grad()
    plain.load_state_dict(get_model_state_dict(net, options=StateDictOptions(full_state_dict=True)))


def check_unequal_and_empty_shards(wrap):
    """``wrap`` makes a model whose forward talks to the other rank."""
    plain = network()
    predictor = crc.MultilabelPredictor(wrap(copy.deepcopy(plain)))
    for n_on_rank_zero in (5, 45, 0):
        local_batches = batches(slice(n_on_rank_zero) if RANK == 0 else slice(n_on_rank_zero, None))
        assert_agrees(predictor.calibrate(local_batches, group=WORLD), plain)
        assert predictor.evaluate(local_batches, group=WORLD).n == 45
        assert predictor.is_current() is True

    nan_on_rank_one = batches(slice(45)) if RANK == 0 else [(X * torch.nan, Y)]
    with pytest.raises(ValueError, match="NaN"):
        predictor.calibrate(nan_on_rank_one, group=WORLD)
    train_one_step(predictor.networks()[0], plain)
    assert predictor.is_current() is False
    assert CalibrationCallback(predictor, DataLoader(DATA, 7)).on_save()
    assert_agrees(predictor.calibration, plain)


def check_an_attack_neither_leaves_nor_sends_gradients(wrap):
    model = wrap(network())

    def attack(x, y):
        F.binary_cross_entropy_with_logits(model(x.requires_grad_()), y).backward()
        return x + 0.1 * x.grad.sign()

    predictor = crc.MultilabelPredictor(model, guarantee=crc.Adversarial([attack]))
    CalibrationCallback(predictor, DataLoader(DATA, 7)).on_train_end()
    assert predictor.calibration.n == 45
    assert predictor.is_current()
    assert all(weight.grad is None for weight in model.parameters())
    train_one_step(model, network())


def check_a_bare_data_set_is_refused_and_forward_changes_no_weights(predictor):
    with pytest.raises(ValueError, match="DataLoader"):
        predictor.calibrate(DATA, group=WORLD)
    predictor.calibrate([(X, Y)])
    predictor(X)  # leaves the root gathered
    assert predictor.is_current() is True


def check_lightning_checkpoints_that_are_spread_or_gathered(predictor, plain):
    module = lightning.LightningModule()
    module.predictor = predictor
    callback = LightningCalibration(predictor, batches(slice(45), 9))
    for is_gathered in (False, True):
        train_one_step(predictor.model, plain)
        options = StateDictOptions(full_state_dict=is_gathered, cpu_offload=True)
        checkpoint = {"state_dict": get_model_state_dict(module, options=options)}
        callback.on_save_checkpoint(None, module, checkpoint)
        assert_agrees(crc.Calibration.from_dict(checkpoint["crc_calibration"]), plain)
        if RANK == 0:
            restored = crc.MultilabelPredictor()
            restored.set_extra_state(checkpoint["state_dict"]["predictor._extra_state"])
            assert restored.calibration == predictor.calibration


def check_tensor_parallelism_needs_the_same_batches_on_both_ranks():
    plain = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
    plan = {"0": ColwiseParallel(), "1": RowwiseParallel()}
    predictor = crc.MultilabelPredictor(parallelize_module(copy.deepcopy(plain), MESH, plan))
    with pytest.raises(ValueError, match="tensor-parallel"):
        predictor.calibrate(batches(slice(RANK, None, 2)), group=WORLD)
    CalibrationCallback(predictor, DataLoader(DATA, 7)).on_train_end()
    assert_agrees(predictor.calibration, plain)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(zip(X, Y, strict=True))


def check_the_loaders_of_accelerate():
    accelerator = accelerate.Accelerator(cpu=True)
    plain = network()
    predictor = crc.MultilabelPredictor(accelerator.prepare(copy.deepcopy(plain)))
    # Rank 0 reads this stream, and sends the batches on.
    dispatched = accelerate.data_loader.prepare_data_loader(
        DataLoader(Stream(), 8), accelerator.device, put_on_device=True, dispatch_batches=True
    )
    sharded = accelerator.prepare(DataLoader(DATA, 8, shuffle=True))
    for loader in (sharded, dispatched):
        assert_agrees(predictor.calibrate(loader, group=WORLD), plain)
        CalibrationCallback(predictor, loader).on_train_end()
        assert_agrees(predictor.calibration, plain)


class LinearWithLoss(nn.Linear):
    def forward(self, x, labels=None):
        logits = super().forward(x)
        loss = None if labels is None else F.binary_cross_entropy_with_logits(logits, labels)
        return {"loss": loss, "logits": logits}


def check_the_trainer_of_transformers(folder):
    model = LinearWithLoss(8, 8)
    rows = [{"x": x, "labels": y} for x, y in DATA]
    arguments = transformers.TrainingArguments(
        folder,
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
    assert_agrees(crc.Calibration.load(f"{folder}/calibration.json"), model)


def main(folder):
    warnings.simplefilter("ignore")
    for wrap in (fsdp, fsdp_in_a_function, compiled_ddp):
        check_unequal_and_empty_shards(wrap)
    for wrap in (fsdp, nn.parallel.DistributedDataParallel):
        check_an_attack_neither_leaves_nor_sends_gradients(wrap)
    plain = network()
    predictor = crc.MultilabelPredictor(fsdp(copy.deepcopy(plain)))
    check_a_bare_data_set_is_refused_and_forward_changes_no_weights(predictor)
    check_lightning_checkpoints_that_are_spread_or_gathered(predictor, plain)
    check_tensor_parallelism_needs_the_same_batches_on_both_ranks()
    check_the_loaders_of_accelerate()
    check_the_trainer_of_transformers(folder)
    print(f"rank {RANK} agrees", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
