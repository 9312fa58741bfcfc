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

from ..atomic import replacing
from ..calibration.result import Calibration
from ..files.formats.images import stem_of
from ..files.formats.text import FileError, naming, read_json
from ..guarantees.monitor import RiskMonitor

FORMAT_VERSION = 1


class Stream:
    """``runs`` has the time and the ``n`` of each run that added losses."""

    def __init__(
        self, path: Path, calibration: Calibration, stated: dict[str, Any], terms: dict[str, float]
    ) -> None:
        """``stated`` holds the monitor's options that were given, and ``terms`` its defaults."""
        self.path, self._calibration = path, _fingerprint(calibration)
        self.losses: list[float] = []
        self.runs: list[list[Any]] = []
        self.seen: dict[str, None] = {}
        stated = {key: value for key, value in stated.items() if value is not None}
        if not path.exists():
            self.monitor = RiskMonitor(**terms | stated)
            return
        stored = read_json(path)
        try:
            if stored["format_version"] > FORMAT_VERSION:
                raise FileError(f"{path}: is of a newer format. Upgrade crc-torch.")
            if stored["calibration"] != self._calibration:
                raise FileError(
                    f"{path}: watches another calibration. Give this one its own --state."
                )
            with naming(path):
                self.monitor = RiskMonitor(
                    **{key: stored["monitor"][key] for key in terms} | stated
                )
                self.monitor.load_state_dict(stored["monitor"])
            self.losses, self.runs = [x + 0.0 for x in stored["losses"]], list(stored["runs"])
            self.seen = dict.fromkeys(stored["seen"])
        except (LookupError, TypeError):
            raise FileError(f"{path}: is not a monitor's state file, or is damaged.") from None

    def add(self, losses: list[float], keys: Iterable[str]) -> None:
        self.monitor.update(losses)
        self.losses += losses
        self.seen |= dict.fromkeys(keys)
        if losses:
            self.runs.append([datetime.now(timezone.utc).isoformat(" ", "seconds"), self.monitor.n])

    def save(self) -> None:
        state = {"format_version": FORMAT_VERSION, "calibration": self._calibration}
        more = {"monitor": self.monitor.state_dict(), "runs": self.runs, "losses": self.losses}
        with replacing(self.path) as draft:
            draft.write_text(json.dumps(state | more | {"seen": list(self.seen)}) + "\n", "utf-8")


def keys_of(names: list[str], examples: Iterable[tuple[Any, Any]]) -> list[str]:
    """What tells an example when it comes again: its name and scores, in any folder or format.

    Row numbers say nothing, so there it is the scores and labels, and which copy of them it is.
    """
    keys, copies = [], Counter[str]()
    for name, (scores, labels) in zip(names, examples, strict=True):
        is_row = name.isdecimal()
        own = labels if is_row else stem_of(name).rpartition("/")[2]
        copies[digest := digest_of([scores, own])] += 1
        keys.append(digest if copies[digest] == 1 else f"{digest}:{copies[digest]}")
    return keys


def digest_of(value: Any) -> str:
    found, pending = hashlib.blake2b(digest_size=10), [value]
    while pending:
        item = pending.pop()
        if isinstance(item, Tensor | np.ndarray):
            found.update(np.ascontiguousarray(np.asarray(item), "<f4").tobytes())
        elif isinstance(item, Mapping | list | tuple):
            pending += item.values() if isinstance(item, Mapping) else item
        else:
            found.update(ascii(item).encode())
    return found.hexdigest()


def _fingerprint(calibration: Calibration) -> str:
    """Of what decides the sets and their loss, which a change of the file's format leaves alone."""
    parts = [calibration, *calibration.groups.values()]
    return digest_of(
        [calibration.task, *([p.lambda_hat, p.threshold, p.alpha, p.n] for p in parts)]
    )
