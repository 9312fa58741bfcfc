"""The result of a calibration, and its JSON form."""

import json
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from ..atomic import atomic_write
from ..errors import CrcWarning, InfeasibleWarning, NearFloorWarning, warn

FORMAT_VERSION = 3
# The name of a cluster or group. Ids are compared as text, so 7 and "7" are one patient.
Id = str | int | float

_MOST_GROUPS_LISTED = 30
# Only these fields can hold an infinity. Elsewhere, "inf" may be the name of a class.
_NUMERIC_FIELDS = ("lambda_hat", "threshold", "details")
_SUBCLASS_OF_RULE: dict[str, type["Calibration"]] = {}
_Result = TypeVar("_Result", bound="Calibration")


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """A chosen λ and what it guarantees. ``print`` it to read that in plain words.

    Attributes:
        lambda_hat: The λ to deploy; ``None`` only where Learn-then-Test found none.
        threshold: The same λ in the units of the compared scores; ``None`` for a loss table.
        alpha: The guaranteed risk. If classes have their own, it is the highest of those.
        n: The examples that counted, or their clusters. ``n_skipped`` examples had no loss.
        n_fitted: The examples or clusters that a transform was fitted on, which are not in ``n``.
        cluster: The word for a cluster, such as "patient", if the guarantee is about a new one.
        empirical_risk: The mean loss of the ``n`` examples or clusters at λ̂. With a threshold for
            each class, it is that of the worst class.
        floor: The same mean at the largest λ.
        feasible: Whether some λ met the bound. If none did, ``reason`` says why.
        guarantee: The guarantee, as a sentence.
        caution: Why a feasible result deserves doubt, if it does.
        note: Why the sets are of little use, where that needs saying.
        parts: One result for each class or risk, if there are several.
        groups: One result for each group, by its name, if each was calibrated on its own.
        rule: The name of the rule, whose own numbers are in ``details``.
        task: The kind of predictor, whose score convention is in ``settings``.
        fingerprint: Hashes of the model's weights, for ``Predictor.is_current``. It is empty where
            the weights are unknown.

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
    fingerprint: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    _caution_category: ClassVar[type[CrcWarning]] = NearFloorWarning

    def __init_subclass__(cls, rules: Iterable[str] = ()) -> None:
        """A subclass names the ``rules`` whose stored results open as it."""
        _SUBCLASS_OF_RULE.update(dict.fromkeys(rules, cls))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickle of an older release lacks the fields that were added since.
        vars(self).update(groups={}, cluster=None, n_fitted=0, fingerprint={})
        vars(self).update(state)

    def __str__(self) -> str:
        lines = [self.guarantee if self.feasible else f"Infeasible: {self.reason}"]
        if not self.feasible and self._guarantees_anything():
            lines.append(self.guarantee)
        if self.groups:
            lines += self._group_lines()
        elif self.lambda_hat is not None:
            lines.append(self._figures())
        if self.n_skipped:
            examples = "examples" if self.cluster else "more"
            lacked = "no labels" if self.rule == "precision" else "nothing to find"
            lines.append(f"{self.n_skipped} {examples} had {lacked} and were left out.")
        if self.n_fitted:
            # Unless those examples are on record, they may also be among the n.
            other = " other" if "fitted_on" in self.settings else ""
            lines.append(f"{self.n_fitted}{other} {self._counted} went to fitting the transform.")
        lines += [remark for remark in (self.caution, self.note) if remark]
        return "\n".join(lines)

    @property
    def _counted(self) -> str:
        return "examples" if self.cluster is None else "clusters"

    def _guarantees_anything(self) -> bool:
        """Say whether the result is feasible, or can be used for some group or class that is."""
        if self.groups:
            return any(part._guarantees_anything() for part in self.groups.values())
        has_thresholds = self.threshold is not None
        has_feasible_class = any(part.feasible and part.n for part in self.parts)
        return self.feasible or (has_thresholds and has_feasible_class)

    def _group_lines(self) -> list[str]:
        lines = []
        for name, part in list(self.groups.items())[:_MOST_GROUPS_LISTED]:
            status = "" if part.feasible else " (infeasible)"
            figures = replace(part, settings=self.settings)._figures()
            lines.append(f"{name}{status}: {figures}")
        if len(self.groups) > _MOST_GROUPS_LISTED:
            lines.append(f"… and {len(self.groups) - _MOST_GROUPS_LISTED} more groups.")
        return lines

    def _figures(self) -> str:
        """Give the threshold, and the risk that it has on the calibration set."""
        if self.lambda_hat is None:
            return "No λ is valid."
        sentences = [f"{self._choice(self.lambda_hat)}."]
        if self.n and self.threshold is not None and not self.parts:
            sentences += describe_as_probability(self.threshold, self.settings.get("unit"))
        if self.n:
            sentences += self._risk_in_calibration()
        return " ".join(sentences)

    def _choice(self, lambda_hat: float) -> str:
        """Name the threshold or thresholds, and λ̂ where that is another number."""
        has_classes = bool(self.parts) and self.rule != "multiple"
        if has_classes and len(self.parts) <= _MOST_GROUPS_LISTED:
            return f"Thresholds: {'; '.join(self._class_thresholds())}"

        chosen = f"λ̂ = {lambda_hat:.6g}"
        # In the unit "lambda", the threshold is just −λ̂ and is not worth printing.
        if self.threshold == lambda_hat and lambda_hat != 0.5:
            # The two are one number for negated scores, and for a probability only at 0.5.
            chosen = f"Threshold {self.threshold:.8g}"
        elif self.threshold is not None and self.settings.get("unit") != "lambda":
            chosen = f"Threshold {self.threshold:.8g} (in the paper's terms, {chosen})"

        if "limits" in self.details:  # covariate shift gives each input its own λ
            return f"{chosen} for an input of typical weight"
        if has_classes:
            return f"{chosen}, the safest of the {len(self.parts)} classes' own thresholds"
        if self.parts:
            return f"{chosen}, the largest that any of the {len(self.parts)} risks needs"
        return chosen

    def _class_thresholds(self) -> list[str]:
        """Name each class with its threshold. The background has none."""
        texts = []
        for k, part in enumerate(self.parts):
            if k == self.settings.get("background"):
                continue
            if part.threshold is None:
                texts.append(f"none for {self._class_name(k)}")
                continue
            text = f"{part.threshold:.8g} for {self._class_name(k)}"
            probability = _probability_of(part.threshold, self.settings.get("unit"))
            if probability is not None:
                text += f" (a probability of {probability:.6g})"
            texts.append(text)
        return texts

    def _class_name(self, index: int) -> str:
        names = self.settings.get("part_names")
        if isinstance(names, list) and len(names) == len(self.parts):
            return str(names[index])
        return f"class {index}"

    def _risk_in_calibration(self) -> list[str]:
        if "n_accepted" in self.details and not self.parts:
            return self._error_among_accepted() if self.feasible else []
        if self.parts and self.rule != "multiple":
            k, worst = max(enumerate(self.parts), key=lambda item: item[1].empirical_risk)
            return [
                f"The highest risk in calibration is {worst.empirical_risk:.6f}, for "
                f"{self._class_name(k)} on its {worst.n} {self._counted}."
            ]
        risk = "Weighted risk" if "effective_n" in self.details else "Risk"
        if self.parts:
            risk = "That risk"
        return [f"{risk} on the {self.n} calibration {self._counted}: {self.empirical_risk:.6f}."]

    def _error_among_accepted(self) -> list[str]:
        accepted = int(self.details["n_accepted"])
        tested = int(self.details["n_tested"])
        if tested == self.n:
            test = f"It was tested on {tested} examples."
        else:
            test = f"It was proposed by {self.n - tested} examples, and tested on {tested} others."
        return [test, f"It accepts {accepted} of those, with a risk of {self.empirical_risk:.6f}."]

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the calibration file, as strict JSON values."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        for name in _NUMERIC_FIELDS:
            values[name] = strict_json(values[name])
        if not self.fingerprint:
            del values["fingerprint"]
        values["parts"] = [part.to_dict() for part in self.parts]
        # These are pairs, since a name may be a number and a JSON key may not.
        values["groups"] = [[name, part.to_dict()] for name, part in self.groups.items()]
        return {"format_version": self._format_version(), "task": self.task, **values}

    def _format_version(self) -> int:
        """Return the oldest version in which no earlier release would misread this result."""
        if self.groups:
            return max(part._format_version() for part in self.groups.values())
        has_class_alphas = self.rule != "multiple" and len({part.alpha for part in self.parts}) > 1
        return 3 if has_class_alphas or "n_accepted" in self.details else 2

    @staticmethod
    def from_dict(values: dict[str, Any]) -> "Calibration":
        """Invert :meth:`to_dict`, with a check of every field."""
        version = values.get("format_version") if isinstance(values, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("This is not a calibration: it has no valid format_version.")
        check_format_version(version)
        arguments: dict[str, Any] = {}
        for entry in fields(Calibration):
            if entry.name in values:
                arguments[entry.name] = _read_field(entry.name, entry.type, values[entry.name])
            elif entry.default is MISSING and entry.default_factory is MISSING:
                raise ValueError(f"The calibration lacks the field {entry.name!r}.")
        kind = _SUBCLASS_OF_RULE.get(arguments.get("rule", ""), Calibration)
        return kind(**arguments)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration file, atomically. In a folder, its name is ``calibration.json``."""
        path = _file_at(path)
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False, ensure_ascii=False)
        with atomic_write(path) as draft:
            draft.write_text(text + "\n", encoding="utf-8")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Calibration":
        """Read a calibration file, or the ``calibration.json`` in a folder."""
        path = _file_at(path)
        try:
            return Calibration.from_dict(json.loads(Path(path).read_bytes()))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not a usable calibration file. {error}") from None


def _file_at(path: str | os.PathLike[str]) -> Path:
    """Return the calibration file that ``path`` means. A final slash names a new folder."""
    is_folder = Path(path).is_dir() or os.fspath(path).endswith(("/", os.sep))
    return Path(path, "calibration.json") if is_folder else Path(path)


def describe_as_probability(threshold: float, unit: str | None) -> list[str]:
    """Return a sentence on the probability that a threshold stands for, if it is not one itself."""
    probability = _probability_of(threshold, unit)
    if probability is None:
        return []
    return [f"The threshold is a {unit}, and stands for a probability of {probability:.6g}."]


def _probability_of(threshold: float, unit: str | None) -> float | None:
    if unit == "log-probability":
        return math.exp(min(threshold, 0))
    if unit == "logit":
        odds = math.exp(-abs(threshold))
        return 1 / (1 + odds) if threshold >= 0 else odds / (1 + odds)
    return None


def check_format_version(version: int) -> None:
    """Refuse what a later release has stored."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The calibration has format version {version}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade crc-torch."
        )


def fast_replace(result: Calibration, **changes: Any) -> Calibration:
    """Do as ``dataclasses.replace`` does, at a tenth of its cost, for work on every class."""
    clone = object.__new__(type(result))
    vars(clone).update(vars(result), **changes)
    return clone


def warn_if_weak(result: _Result) -> _Result:
    """Warn if ``result`` is infeasible or in doubt, and return it."""
    if not result.feasible:
        warn(str(result.reason), InfeasibleWarning)
    elif result.caution:
        warn(result.caution, result._caution_category)
    return result


def map_json(value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply ``change`` to everything inside the dicts, lists and tuples of ``value``."""
    if isinstance(value, dict):
        return {key: map_json(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_json(item, change) for item in value]
    return change(value)


def strict_json(value: Any) -> Any:
    """Replace the infinities inside ``value`` by the strings "inf" and "-inf"."""
    return map_json(value, lambda x: str(x) if isinstance(x, float) and math.isinf(x) else x)


def _read_field(name: str, kind: Any, value: Any) -> Any:
    """Convert the JSON ``value`` of a field to its annotated type, or refuse it."""
    if name == "parts" and isinstance(value, list):
        return tuple(Calibration.from_dict(part) for part in value)
    if name == "groups":
        if not (isinstance(value, list) and all(map(_is_named_pair, value))):
            raise ValueError(f"The calibration's field {name!r} cannot be {value!r}.")
        return {key: Calibration.from_dict(part) for key, part in value}
    if name in _NUMERIC_FIELDS:
        value = map_json(value, lambda x: float(x) if x in ("inf", "-inf") else x)
    if type(value) is int and kind in (float, float | None):
        value = float(value)
    is_nan = isinstance(value, float) and math.isnan(value)
    # isinstance refuses a generic such as dict[str, Any], so test against its origin, dict.
    if is_nan or not isinstance(value, getattr(kind, "__origin__", kind)):
        raise ValueError(f"The calibration's field {name!r} cannot be {value!r}.")
    return value


def _is_named_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and isinstance(value[0], Id)
