import pickle
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import crc_torch as crc
from crc_torch.calibration.distributed import Collectives
from tests.simdevice import SimDevice


@pytest.mark.parametrize("worker", ["ranks_worker", "sharded_worker"])
def test_two_processes_get_the_one_process_threshold(worker, torchrun, root, tmp_path):
    printed = torchrun("--nproc-per-node=2", "-m", f"tests.callbacks.{worker}", tmp_path, cwd=root)
    assert printed.count("agrees") == 2


@pytest.fixture
def sent_sizes(monkeypatch):
    """Mock a group whose other rank holds the same data, and list the size of each message."""
    sent = []

    def gather(out, value, group):
        sent.append(len(pickle.dumps(value)))
        out[:] = [value, value]

    monkeypatch.setattr(dist, "get_world_size", lambda group: 2)
    monkeypatch.setattr(dist, "get_rank", lambda group: 0)
    monkeypatch.setattr(dist, "get_process_group_ranks", lambda group: [0, 1])
    monkeypatch.setattr(dist, "all_gather_object", gather)
    return sent


@pytest.mark.parametrize(("config", "kind"), [("cuda:nccl", "cuda"), ("cuda:nccl,cpu:gloo", "cpu")])
def test_a_sum_goes_to_a_device_that_the_backend_serves(config, kind, sent_sizes, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: config)
    with SimDevice(), mock.patch.object(dist, "all_reduce") as reduce:
        assert Collectives("group").sum(torch.ones(2)).is_cpu
        assert reduce.call_args.args[0].device.type == kind


@pytest.mark.parametrize(("guarantee", "rows"), [(None, 1), (crc.Quantile(beta=0.5), 20)])
def test_each_class_is_sent_once(guarantee, rows, sent_sizes):
    predictor = crc.MultilabelPredictor(per_class=True, grid=500, guarantee=guarantee)
    predictor.calibrate([(torch.randn(20, 30), torch.ones(20, 30))], group="group")
    assert sum(sent_sizes) < 1.3 * 30 * rows * 500 * 8
