"""Timing and memory, the same way for every contender."""

import os
import platform
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

# The first calls pay for page faults, which would count most against whoever allocates most.
_WARM_UPS = 2


class Seconds(float):
    """The median of some timed ``rounds``."""

    rounds: list[float]

    def __new__(cls, rounds: list[float]) -> "Seconds":
        self = super().__new__(cls, statistics.median(rounds))
        self.rounds = rounds
        return self

    def times(self, factor: float) -> "Seconds":
        return Seconds([factor * value for value in self.rounds])

    def over(self, other: "Seconds") -> tuple[float, float]:
        """The range of the ratio: round by round where the two took turns, else at its widest."""
        if len(self.rounds) != len(other.rounds):
            return min(self.rounds) / max(other.rounds), max(self.rounds) / min(other.rounds)
        ratios = [a / b for a, b in zip(self.rounds, other.rounds, strict=True)]
        return min(ratios), max(ratios)


class Row(NamedTuple):
    """One line of the table: ``ratio`` should be at ``most``, or else at least, ``target``."""

    work: str
    measured: str
    ratio: float
    against: str
    target: float | None = None
    most: bool = True
    span: tuple[float, float] | None = None  # the lowest and highest ratio of the rounds

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return self.ratio <= self.target if self.most else self.ratio >= self.target


def slower(
    work: str, ours: Seconds, what: str, theirs: Seconds, target: float | None = None
) -> Row:
    """Our seconds as a multiple of those of ``what``, which should be at most ``target``."""
    return Row(
        work, ms(ours), ours / theirs, f"{what} ({ms(theirs)})", target, span=ours.over(theirs)
    )


def faster(
    work: str,
    ours: Seconds,
    what: str,
    theirs: Seconds,
    target: float | None = None,
    note: str = "",
) -> Row:
    """How many times faster than ``what`` we are, which should be at least ``target``."""
    against = f"faster than {what} ({ms(theirs)}{note})"
    return Row(work, ms(ours), theirs / ours, against, target, most=False, span=theirs.over(ours))


class Timer:
    def __init__(self, device: torch.device, repeats: int) -> None:
        self.device, self.repeats = device, repeats
        self.samples: dict[str, list[float]] = {}

    def race(
        self, label: str, contenders: dict[str, Callable[[], Any]], repeats: int | None = None
    ) -> tuple[dict[str, Seconds], dict[str, Any]]:
        """Each contender's seconds and its answer. All warm up alike, and then take turns."""
        for _ in range(_WARM_UPS):
            answers = {name: run() for name, run in contenders.items()}
        seconds: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(repeats or self.repeats):
            for name, run in contenders.items():
                self._synchronize()
                start = time.perf_counter()
                run()
                self._synchronize()
                seconds[name].append(time.perf_counter() - start)
        self.samples |= {f"{label}: {name}": values for name, values in seconds.items()}
        return {name: Seconds(values) for name, values in seconds.items()}, answers

    def memory(self, run: Callable[[], Any]) -> tuple[int, int]:
        """The peak of the bytes that ``run`` allocates, and those that its result holds.

        On a CPU, PyTorch and NumPy are measured apart and added, so the peak is an upper bound.
        """
        if self.device.type == "cuda":
            before = torch.cuda.memory_allocated()
            torch.cuda.reset_peak_memory_stats()
            _result = run()
            return (
                torch.cuda.max_memory_allocated() - before,
                torch.cuda.memory_allocated() - before,
            )
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
            _result = run()
        events = [e for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
        held = peak = 0
        for event in sorted(events, key=lambda event: event.start_ns()):
            held += event.nbytes()
            peak = max(peak, held)
        tracemalloc.start()
        _result = run()
        numpy_held, numpy_peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak + numpy_peak, held + numpy_held

    def _synchronize(self) -> None:
        if self.device.type != "cpu":
            getattr(torch, self.device.type).synchronize()


def batches_of(scores: Tensor, targets: Tensor) -> list[tuple[Tensor, Tensor]]:
    return list(zip(scores.split(16), targets.split(16), strict=True))


def one_read(scores: Tensor, masks: Tensor) -> Callable[[], Any]:
    """The limit: one pass over the scores and the masks."""
    flat = masks.view(-1).view(torch.uint8)
    words = flat[: len(flat) // 8 * 8].view(torch.int64)
    return lambda: (scores.sum(), words.sum())


def fresh(*arguments: Any) -> Callable[[], Any]:
    """A new Python process. The warm-ups leave bytecode, as installing a package does."""
    command = [sys.executable, *map(str, arguments)]
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    return lambda: subprocess.run(command, check=True, capture_output=True, env=env)


def agree(what: str, a: float, b: float, tolerance: float) -> None:
    if not abs(a - b) <= tolerance:
        raise SystemExit(f"The contenders disagree on {what}: {a} and {b}.")


def ms(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def hardware(device: torch.device) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cpu = f"{names[0] if names else platform.processor()}, {torch.get_num_threads()} threads"
    gpu = f"{torch.cuda.get_device_name(device)}; " if device.type == "cuda" else ""
    return f"{gpu}{cpu}, {platform.system()} {platform.machine()}, torch {torch.__version__}"
