import os
import socket
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from crc_torch import Calibration
from crc_torch.cli import main
from tests.simdevice import SimDevice

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers' threads would fight over the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

ROOT = Path(__file__).parents[1]


def absent(reason):
    """Skip on a user's machine; fail in CI, where nothing may be missing."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("CRC_TORCH_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "polyps").is_dir():
        absent("the real data is absent: set CRC_TORCH_DATA")
    return folder


@pytest.fixture(scope="session")
def download():
    def attempt(load, *args, **kwargs):
        try:
            return load(*args, **kwargs)
        except Exception as error:
            absent(f"the model {args[0]} could not be downloaded: {error}")

    return attempt


def pytest_addoption(parser):
    parser.addoption("--device", choices=("cuda", "mps"), help="use it, and not a simulated one")


def pytest_generate_tests(metafunc):
    real = metafunc.config.getoption("--device")
    if "device" in metafunc.fixturenames:
        found = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.mps.is_available()
        metafunc.parametrize("device", ["cpu", *([real] if real else found)])
    if "gpu" in metafunc.fixturenames:
        metafunc.parametrize("gpu", [real] if real else ["cuda", "mps"], indirect=True)


@pytest.fixture
def gpu(request):
    """The name of a device: the one of ``--device``, or else a simulated one."""
    with nullcontext() if request.config.getoption("--device") else SimDevice(request.param):
        yield request.param


@pytest.fixture
def sim():
    """A simulated CUDA device, which counts launches, syncs and memory."""
    with SimDevice() as device:
        yield device


@pytest.fixture
def cli(capsys):
    """Runs the command line, checks its exit status, and returns all that it printed."""

    def run(*arguments, status=0):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, out + err
        if status == 2:
            assert err.count("\n") == 1, err
        run.out, run.err = out, err
        return out + err

    return run


@pytest.fixture
def torchrun():
    """Runs ``torchrun`` on loopback, checks that it succeeds, and returns what it printed."""

    def run(*arguments, cwd=None):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        launch = ["-m", "torch.distributed.run", "--master-addr=127.0.0.1", f"--master-port={port}"]
        done = subprocess.run(
            [sys.executable, *launch, *arguments],
            cwd=cwd,
            env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr[-6000:]
        return done.stdout

    return run


@pytest.fixture
def tiny_dpr(tmp_path_factory):
    """The real DPR reader on random weights, with one token for each letter."""
    import transformers

    letters = "abcdefghijklmnopqrstuvwxyz"
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "-", "?", *letters]
    vocabulary, folder = tokens + [f"##{c}" for c in letters], tmp_path_factory.mktemp("dpr")
    (folder / "vocab.txt").write_text("\n".join(vocabulary))
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.DPRConfig(vocab_size=len(vocabulary), intermediate_size=16, **sizes)
    return transformers.DPRReader(config), transformers.DPRReaderTokenizerFast.from_pretrained(
        folder
    )


@pytest.fixture
def calibrate(cli, tmp_path):
    """``crc-torch calibrate`` into c.json. Returns the result, or the message of a refusal."""

    def run(task, *arguments, alpha=0.2, status=0):
        out = tmp_path / "c.json"
        printed = cli("calibrate", task, *arguments, "--alpha", alpha, "--out", out, status=status)
        run.printed = printed
        return printed if status == 2 else Calibration.load(out)

    return run
