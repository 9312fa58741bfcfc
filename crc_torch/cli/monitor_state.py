"""The state file of ``crc-torch monitor``: the monitor, the losses so far, and what was counted."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..atomic import atomic_write
from ..calibration.result import Calibration
from ..files.formats.images import stem_of
from ..files.formats.text import FileError, naming_file, read_json
from ..guarantees.monitor import RiskMonitor

FORMAT_VERSION = 1
_DIGEST_BYTES = 10


class MonitorState:
    """What one run of the monitor leaves for the next. It is read from ``path`` if that exists.

    Args:
        calibration: The calibration that is monitored. A state file serves only one calibration.
        stated: The arguments of :class:`RiskMonitor` that the user gave. They must agree with
            the arguments stored in an existing file.
        defaults: The value that each argument of :class:`RiskMonitor` has in a new file, unless the
            argument is ``stated``.

    Attributes:
        losses: Every loss that the monitor was given, for the plot.
        runs: For each run that added losses, its time and the monitor's ``n`` after it.
        seen: The keys of the examples and clusters that were counted, as an ordered set.
    """

    def __init__(
        self,
        path: Path,
        calibration: Calibration,
        *,
        stated: dict[str, float],
        defaults: dict[str, float],
    ) -> None:
        self.path = path
        self.losses: list[float] = []
        self.runs: list[list[Any]] = []
        self.seen: dict[str, None] = {}
        self._calibration_key = _calibration_key(calibration)
        if not path.exists():
            self.monitor = RiskMonitor(**(defaults | stated))
            return
        stored = read_json(path)
        try:
            self._restore(stored, stated, argument_names=defaults.keys())
        except (LookupError, TypeError):
            raise FileError(f"{path}: is not a monitor's state file, or is damaged.") from None

    def _restore(
        self, stored: Any, stated: dict[str, float], argument_names: Iterable[str]
    ) -> None:
        if stored["format_version"] > FORMAT_VERSION:
            raise FileError(f"{self.path}: is of a newer format. Upgrade crc-torch.")
        if stored["calibration"] != self._calibration_key:
            raise FileError(
                f"{self.path}: watches another calibration. Give this one its own --state."
            )
        with naming_file(self.path):
            stored_arguments = {name: stored["monitor"][name] for name in argument_names}
            self.monitor = RiskMonitor(**(stored_arguments | stated))
            # load_state_dict raises if an argument that the user gave differs from the stored one.
            self.monitor.load_state_dict(stored["monitor"])
        # Adding 0.0 raises a TypeError for anything but a number, whereas float() accepts "1".
        self.losses = [loss + 0.0 for loss in stored["losses"]]
        self.runs = list(stored["runs"])
        self.seen = dict.fromkeys(stored["seen"])

    def add(self, losses: list[float], keys: Iterable[str]) -> None:
        """Give ``losses`` to the monitor, and mark ``keys`` as counted."""
        self.monitor.update(losses)
        self.losses += losses
        self.seen |= dict.fromkeys(keys)
        if losses:
            now = datetime.now(timezone.utc).isoformat(sep=" ", timespec="seconds")
            self.runs.append([now, self.monitor.n])

    def time_of_alarm(self) -> str:
        """Return the time of the run in which the alarm went off. The alarm must be on."""
        return next(time for time, n in self.runs if n >= self.monitor.alarm_at)

    def save(self) -> None:
        """Write the state file, atomically."""
        content = {
            "format_version": FORMAT_VERSION,
            "calibration": self._calibration_key,
            "monitor": self.monitor.state_dict(),
            "runs": self.runs,
            "losses": self.losses,
            "seen": list(self.seen),
        }
        with atomic_write(self.path) as draft:
            draft.write_text(json.dumps(content) + "\n", encoding="utf-8")


def example_keys(names: list[str], contents: Iterable[tuple[Any, Any]]) -> list[str]:
    """Return a key for each example, by which a later run recognises the same example.

    The key hashes the scores and the name without its folder or suffix, so ``monday/a.png`` and
    ``all/monday/a.tif`` match if their scores do. A name that is only a row number identifies
    nothing, so the labels are hashed instead. Duplicates get a numbered suffix, so each one counts.

    Args:
        contents: The scores and the labels of each example.
    """
    keys = []
    n_copies: Counter[str] = Counter()
    for name, (scores, labels) in zip(names, contents, strict=True):
        if name.isdecimal():
            digest = _digest([scores, labels])
        else:
            base_name = stem_of(name).rpartition("/")[2]
            digest = _digest([scores, base_name])
        n_copies[digest] += 1
        if n_copies[digest] == 1:
            keys.append(digest)
        else:
            keys.append(f"{digest}:{n_copies[digest]}")
    return keys


def cluster_key(cluster_id: str) -> str:
    """Return the key under which ``MonitorState.seen`` records a cluster."""
    return _digest(["cluster", cluster_id])


def _calibration_key(calibration: Calibration) -> str:
    """Identify a calibration by its task and main figures, which survive a new file format."""
    results = [calibration, *calibration.groups.values()]
    figures = [[result.lambda_hat, result.threshold, result.alpha, result.n] for result in results]
    return _digest([calibration.task, *figures])


def _digest(value: Any) -> str:
    """Hash nested lists and dicts of arrays and plain values.

    State files hold these digests, so the bytes that are hashed, and their order, must not change.
    """
    hasher = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    stack = [value]
    while stack:
        item = stack.pop()
        if isinstance(item, Tensor | np.ndarray):
            # As little-endian float32, the same scores hash alike in any dtype and on any machine.
            hasher.update(np.ascontiguousarray(np.asarray(item), "<f4").tobytes())
        elif isinstance(item, Mapping):
            stack.extend(item.values())
        elif isinstance(item, list | tuple):
            stack.extend(item)
        else:
            hasher.update(ascii(item).encode())
    return hasher.hexdigest()
