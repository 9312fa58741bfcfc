"""The result of a calibration, and its JSON form."""

import json
import math
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

from ..atomic import replacing
from ..errors import InfeasibleWarning, NearFloorWarning
from .rows import Id

FORMAT_VERSION = 2
_LISTED = 30


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """A chosen λ and what it promises. ``print`` it to read that in plain words.

    Attributes:
        lambda_hat: The λ to deploy; ``None`` only where Learn-then-Test found none.
        threshold: The same cut in the units of the compared scores; ``None`` for a loss table.
        n: The examples that counted, or their clusters. ``n_skipped`` examples had no loss.
        n_fitted: The examples or clusters that a transform was fitted on, which are not in ``n``.
        cluster: The word for a cluster, such as "patient", if the promise is about a new one.
        empirical_risk: Their mean loss at λ̂.
        floor: Their mean loss at the largest λ.
        feasible: Whether some λ met the bound. If none did, ``reason`` says why.
        guarantee: The promise, as a sentence.
        caution: Why a feasible result deserves doubt, if it does.
        note: Why the sets are as large as they are, where that needs saying.
        parts: One result for each class or risk, if there are several.
        groups: One result for each group, by its name, if each was calibrated on its own.
        rule: The name of the rule, whose own numbers are in ``details``.
        task: The kind of predictor, whose score convention is in ``settings``.

    >>> result = crc.calibrate([[1, 0]] * 9, [0.0, 1.0], alpha=0.1)
    >>> result.lambda_hat, result.n, crc.Calibration.from_dict(result.to_dict()) == result
    (1.0, 9, True)
    """

    lambda_hat: float | None
    threshold: float | None = None
    alpha: float
    n: int
    n_skipped: int = 0
    n_fitted: int = 0
    bound: float
    empirical_risk: float
    floor: float
    feasible: bool
    reason: str | None = None
    guarantee: str
    caution: str | None = None
    note: str | None = field(default=None, compare=False)
    parts: tuple["Calibration", ...] = ()
    cluster: str | None = None
    groups: dict[Id, "Calibration"] = field(default_factory=dict, hash=False)
    rule: str = "mean"
    details: dict[str, Any] = field(default_factory=dict, hash=False, repr=False)
    task: str = "losses"
    settings: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __init_subclass__(cls, rules: Iterable[str] = ()) -> None:
        """A subclass names the ``rules`` whose stored results open as it."""
        _KINDS.update(dict.fromkeys(rules, cls))

    def __str__(self) -> str:
        lines = [self.guarantee if self.feasible else f"Infeasible: {self.reason}"]
        if self.groups and not self.feasible and any(g.feasible for g in self.groups.values()):
            lines.append(f"The other groups keep their promise. {self.guarantee}")
        lines += [
            f"{name}: {part._figures()}" for name, part in list(self.groups.items())[:_LISTED]
        ]
        if len(self.groups) > _LISTED:
            lines.append(f"… and {len(self.groups) - _LISTED} more groups.")
        elif not self.groups and self.lambda_hat is not None:
            lines.append(self._figures())
        if self.n_skipped:
            more = "examples" if self.cluster else "more"
            lines.append(f"{self.n_skipped} {more} had nothing to find and were left out.")
        if self.n_fitted:
            rows = "examples" if self.cluster is None else "clusters"
            lines.append(f"{self.n_fitted} other {rows} went to fitting the transform.")
        return "\n".join(filter(None, [*lines, self.caution, self.note]))

    def _figures(self) -> str:
        if self.lambda_hat is None:
            return "No λ is valid."
        cut = f"λ̂ = {self.lambda_hat:.6g}"
        if self.threshold is not None and self.settings.get("unit") != "lambda":
            cut = f"Threshold {self.threshold:.8g} ({cut})"
        if self.parts:
            cut += f", the largest λ̂ of {len(self.parts)} parts"
        rows = "examples" if self.cluster is None else "clusters"
        return f"{cut}. Risk on the {self.n} calibration {rows}: {self.empirical_risk:.6f}."

    def to_dict(self) -> dict[str, Any]:
        """The content of the calibration file, as strict JSON values."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        values = {k: strict_json(v) if k in _NUMERIC else v for k, v in values.items()}
        values["parts"] = [part.to_dict() for part in self.parts]
        # Pairs, since a name may be a number and a JSON key may not.
        values["groups"] = [[name, part.to_dict()] for name, part in self.groups.items()]
        return {"format_version": FORMAT_VERSION, "task": self.task, **values}

    @staticmethod
    def from_dict(values: dict[str, Any]) -> "Calibration":
        """The inverse of :meth:`to_dict`."""
        version = values.get("format_version") if isinstance(values, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("This is not a calibration: it has no valid format_version.")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The calibration has format version {version}, and this release reads up to "
                f"version {FORMAT_VERSION}. Upgrade crc-torch."
            )
        found: dict[str, Any] = {}
        for f in fields(Calibration):
            if f.name in values:
                found[f.name] = _checked(f.name, f.type, values[f.name])
            elif f.default is MISSING and f.default_factory is MISSING:
                raise ValueError(f"The calibration lacks the field {f.name!r}.")
        return _KINDS.get(found.get("rule", ""), Calibration)(**found)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration file, atomically."""
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False, ensure_ascii=False)
        with replacing(path) as draft:
            draft.write_text(text + "\n", encoding="utf-8")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Calibration":
        """Read a calibration file."""
        try:
            return Calibration.from_dict(json.loads(Path(path).read_bytes()))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not a usable calibration file. {error}") from None


def amended(result: Calibration, **changes: Any) -> Calibration:
    """``dataclasses.replace`` at a tenth of the cost, for what is done once for each class."""
    twin = object.__new__(type(result))
    vars(twin).update(vars(result), **changes)
    return twin


def announce(result: Calibration) -> Calibration:
    """Warn, at the caller of a public function, of whatever weakens ``result``."""
    if not result.feasible:
        warnings.warn(str(result.reason), InfeasibleWarning, stacklevel=3)
    elif result.caution:
        warnings.warn(result.caution, NearFloorWarning, stacklevel=3)
    return result


_KINDS: dict[str, type[Calibration]] = {}
# Only these can hold an infinity; elsewhere "inf" may be the name of a class.
_NUMERIC = ("lambda_hat", "threshold", "details")


def map_json(value: Any, change: Callable[[Any], Any]) -> Any:
    """``value`` with ``change`` applied to all that is in its dicts, lists and tuples."""
    if isinstance(value, dict):
        return {key: map_json(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_json(item, change) for item in value]
    return change(value)


def strict_json(value: Any) -> Any:
    """``value`` with its infinities as the strings "inf" and "-inf"."""
    return map_json(value, lambda x: str(x) if isinstance(x, float) and math.isinf(x) else x)


def _checked(name: str, kind: Any, value: Any) -> Any:
    if name == "parts" and isinstance(value, list):
        return tuple(Calibration.from_dict(part) for part in value)
    if name == "groups" and isinstance(value, list):
        if all(isinstance(x, list) and len(x) == 2 and isinstance(x[0], Id) for x in value):
            return {key: Calibration.from_dict(part) for key, part in value}
    elif name == "groups":
        value = None
    if name in _NUMERIC:
        value = map_json(value, lambda x: float(x) if x in ("inf", "-inf") else x)
    if type(value) is int and kind in (float, float | None):
        value = float(value)
    if not isinstance(value, getattr(kind, "__origin__", kind)) or value != value:
        raise ValueError(f"The calibration's field {name!r} cannot be {value!r}.")
    return value
