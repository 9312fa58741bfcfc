"""Opening what the releases 184dbca and 0f69dde pickled. Nothing else knows their layouts.

Their pickles name private classes, many of which have moved or gone. :func:`install` makes those
names resolve again: to the class as it is today, or to a placeholder that just holds the old
object's attributes. The ``upgrade_…`` functions then turn such a state into the one that today's
``__getstate__`` gives, and return any later state as it is.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

_State = dict[str, Any]


class _OldObject:
    """Stands for an object whose class has gone."""


class _OldTuple(tuple[Any, ...]):
    """Stands for a named tuple whose class has gone."""

    def __new__(cls, *fields: Any) -> "_OldTuple":
        return super().__new__(cls, fields)


def _old_function(*_: Any) -> None:
    """Stands for a function that ``__setstate__`` replaces."""


# For each old module, what its names stand for: a placeholder, or a path within today's package.
_OLD_NAMES: dict[str, dict[str, Any]] = {
    "calibration.alignment": {"Sample": _OldObject},
    "calibration.checks": {"Faults": _OldObject},
    "calibration.evidence": dict.fromkeys(
        ("ExactEvidence", "SumEvidence", "TableEvidence"), _OldObject
    ),
    "calibration.guarantees": {
        "Guarantee": "guarantees.mean.Mean",
        "Adversarial": "Adversarial",
        "Quantile": "Quantile",
    },
    "calibration.high_probability": {
        "HighProbability": "HighProbability",
        "Precision": "Precision",
    },
    "calibration.lookup": {"Lookup": _OldObject},
    "calibration.observed": {"Observed": _OldTuple},
    "calibration.packed": {"Blocks": _OldTuple, "Packed": _OldObject},
    "calibration.result": {
        "LearnThenTestCalibration": "guarantees.learn_then_test.LearnThenTestCalibration",
        "ShiftedCalibration": "guarantees.shift.ShiftedCalibration",
    },
    "calibration.rows": {"Rows": _OldTuple},
    "calibration.rule": {"RunningTotals": _OldObject},
    "calibration.shift": {
        "CovariateShift": "CovariateShift",
        "_LogisticOdds": "guarantees.weights._LogisticOdds",
    },
    "calibration.tables": {"Calibrator": "Calibrator"},
    "calibration.tallies": {"ExactTally": _OldObject, "GridTally": _OldObject, "_Kept": _OldTuple},
    "losses.answers": {"squad_tokens": "losses.squad_tokens"},
    "losses.hierarchy": {"Hierarchy": "Hierarchy"},
    "predictors.answers": {"AnswerSetPredictor": "AnswerSetPredictor"},
    "predictors.fields": {"Fields": "Fields"},
    "predictors.modules": {"Networks": _OldObject},
    "predictors.running": {"Runner": _OldObject},
    "predictors.thresholds": {"Thresholds": _OldObject},
    "predictors.weights": {"Fingerprint": _OldObject},
    "predictors.hierarchical": {"HierarchicalPredictor": "HierarchicalPredictor"},
    "predictors.multilabel": {"MultilabelPredictor": "MultilabelPredictor"},
    "predictors.reader": {"ExtractiveReader": "ExtractiveReader"},
    "predictors.segmentation": {"SegmentationPredictor": "SegmentationPredictor"},
    "predictors.state": {"_after_loading": _old_function},
    "tasks.custom": {"_true_entries": _old_function},
}


def install() -> None:
    """Make the old names resolve. A module that has gone is replaced by an empty one."""
    for path, names in _OLD_NAMES.items():
        name = f"crc_torch.{path}"
        if name not in sys.modules and find_spec(name) is None:
            sys.modules[name] = module_from_spec(ModuleSpec(name, None))
        vars(import_module(name))["__getattr__"] = partial(_resolve, name, names)


def _resolve(module: str, names: dict[str, Any], name: str) -> Any:
    """Serve as an old module's ``__getattr__``. ``names`` is its entry in ``_OLD_NAMES``."""
    if name not in names:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return _today(names[name]) if isinstance(names[name], str) else names[name]


def _today(path: str) -> Any:
    """Import the object that is now at ``crc_torch.<path>``."""
    module, _, name = f"crc_torch.{path}".rpartition(".")
    return getattr(import_module(module), name)


# Objects with a state of their own.


def upgrade_calibrator(state: _State) -> _State:
    if "_running" not in state:
        return state
    state = dict(state)
    totals = state.pop("_running")
    state["_sums"] = None if totals is None else _running_sums({"": totals})
    state["_checks"] = _flags(state.pop("_faults"))
    return state


def upgrade_monitor(state: _State) -> _State:
    renamed = {"_bets": "_bettors", "_found": "_change"}
    return {renamed.get(key, key): value for key, value in state.items()}


def upgrade_predictor(state: _State) -> _State:
    """Gather the private attributes under ``"_crc_torch"``, as ``predictors/pickling.py`` does."""
    if "_crc_torch" in state:
        return state
    state = dict(state)
    for cache in ("_encoded", "_just_loaded", "_columns", "_weigher"):
        state.pop(cache, None)
    is_first_release = "_evidence" in state
    record = _record_of_184dbca(state) if is_first_release else _record_of_0f69dde(state)
    record["format_version"] = 1
    record["calibration"] = state.pop("_calibration")
    return state | {"_crc_torch": record}


# Release 0f69dde. These functions take the old attributes out of ``state``.


def _record_of_0f69dde(state: _State) -> _State:
    if "_functions" in state and state["_functions"][2] is _old_function:  # the default size
        state["_functions"] = (*state["_functions"][:2], None)
    runner = state.pop("_runner")
    thresholds = state.pop("_thresholds")
    fitted = state.pop("_fitted")
    fit = state.pop("_fit_seen", None)
    return {
        "grid": state.pop("_grid"),
        "modules": runner.networks.stated,
        "modules_seen": runner.networks._seen,
        "input_key": runner._key,
        "warned": state.pop("_warned"),
        "thresholds": thresholds and thresholds._cuts,
        "fitted": fitted and (fitted._transform, fitted.numbers, fitted._background),
        "weights": _fingerprint(state.pop("_weights_then")),
        "options": state.pop("_options_then"),
        "alpha": state.pop("_alpha_then"),
        "had_model": state.pop("_had_model"),
        "error": state.pop("_void"),
        "warning": state.pop("_doubt"),
        "fit": fit and tuple(fit),
        "batches": _batches_of_0f69dde(state),
    }


def _batches_of_0f69dde(state: _State) -> _State | None:
    tally = state.pop("_tally")
    batches = {
        "weights": _fingerprint(state.pop("_weights_seen")),
        "options": state.pop("_options_seen", None),
        "sharded": state.pop("_sharded"),
    }
    if batches["weights"] is None:
        return None
    facts, most, sums = tally._observed
    sums = dict(sums)
    accumulator = _accumulator(tally, getattr(tally, "_grid", None), facts) | {
        "n_seen": tally.seen,
        "n_with_loss": sums.pop("counted", None),
        "most": most,
        "added": sums,
        "info": [tuple(rows) for rows in tally._rows],
        "has_loss": tally._counted,
        "sample": {
            "kept": [(tuple(glimpse), row) for glimpse, row in tally.sample._kept],
            "listed": tally.sample._listed,
            "n_seen": tally.sample._seen,
        },
    }
    if accumulator["grid"] is None:
        accumulator["steps"] = [
            ([_packed_steps(view) for view in views], places, n_rows)
            for views, places, n_rows in tally._kept
        ]
    else:
        by_group = tally._sums
        if by_group and not facts["having groups"]:
            by_group = {"": by_group["None"]}
        accumulator["tables"] = tally._kept
        accumulator["sums"] = _running_sums(by_group) if by_group else None
    return batches | {"accumulator": accumulator}


def _fingerprint(old: Any) -> _State | None:
    if old is None:
        return None
    return {"counts": old._counts, "whole": old._whole, "sums": old._sums, "samples": old._samples}


# Release 184dbca.


def _record_of_184dbca(state: _State) -> _State:
    _add_later_options(state)
    model = state["_modules"].get("model")
    named_modules = state.pop("_model_parts")
    modules = named_modules if model is None else [model]
    grid = state.pop("_grid")
    thresholds = [state.pop("_thresholds"), state.pop("_limits")]
    thresholds = [values for values in thresholds if values is not None]
    return {
        "grid": grid and grid.lambdas,
        "modules": None,
        "modules_seen": None,
        "input_key": None,
        "warned": set(),
        "thresholds": {"": thresholds} if thresholds else {},
        "fitted": None,
        "fit": None,
        "weights": _recheck_weights(state.pop("_weights_then"), modules),
        "options": None,
        "alpha": state["alpha"],
        "had_model": model is not None or state.get("model") is not None,
        "error": "",
        "warning": "",
        "batches": _batches_of_184dbca(state, modules),
    }


def _add_later_options(state: _State) -> None:
    """Give values to the options that this release did not have."""
    state["fields"] = _today("Fields")()
    state["check_alignment"] = True
    if "multiclass" not in state:  # only segmentation has gained options of its own
        return
    for option in ("background", "object_coverage", "resize", "spatial_dims", "class_axis"):
        state[option] = None
    if state["multiclass"] or state["per_class"]:
        state["size_unit"] = "classes per pixel"


def _batches_of_184dbca(state: _State, modules: list[nn.Module]) -> _State | None:
    evidence = state.pop("_evidence")
    weights = _recheck_weights(state.pop("_weights_seen"), modules)
    if weights is None:
        return None
    accumulator = _accumulator(evidence, getattr(evidence, "grid", None), evidence.facts) | {
        "n_seen": evidence._seen,
        "n_with_loss": torch.as_tensor(evidence._counted),
        "most": {},
        "added": {},
        "info": [(values, None, None, None, 0) for values in evidence._weights],
        "has_loss": [],
        "sample": {"kept": [], "listed": [], "n_seen": 0},
    }
    kept = evidence._kept
    if accumulator["grid"] is None:
        accumulator["steps"] = [
            ([_packed_steps(view) for view in views], None, len(views[0].total)) for views in kept
        ]
    elif kept and not isinstance(kept[0], Tensor):
        accumulator |= {"tables": [], "sums": _running_sums({"": kept[0]})}
    else:
        accumulator |= {"tables": kept, "sums": None}
    return {
        "weights": weights,
        "options": None,
        "sharded": evidence.sharded,
        "accumulator": accumulator,
    }


def _recheck_weights(old: Any, modules: list[nn.Module]) -> _State | str | None:
    """Check a fingerprint of release 184dbca, whose checksums cannot be converted to today's.

    Returns:
        ``"present"`` if it matches the modules' weights, so that a new fingerprint is taken.
        Otherwise a stand-in record that never confirms a match, or None if ``old`` is None.
    """
    if old is None:
        return None
    unknown = {"counts": [], "whole": False, "sums": [], "samples": []}
    # A model that holds its own predictor is still empty at this point of unpickling.
    if not all(map(vars, modules)):
        return unknown
    tensors = chain.from_iterable(chain(m.parameters(), m.buffers()) for m in modules)
    weights = [
        tensor.detach()
        for tensor in tensors
        if type(tensor) in (Tensor, nn.Parameter)
        and tensor.is_floating_point()
        and tensor.layout == torch.strided
        and not tensor.is_meta
    ]
    if len(weights) == len(old._marks) and all(map(_has_mark, weights, old._marks)):
        return "present"
    return unknown | {"counts": [-1]}  # which no model will match


def _has_mark(weight: Tensor, mark: tuple[Tensor, Tensor]) -> bool:
    """Say whether ``weight`` matches its entry in the old fingerprint.

    The ``mark`` is a checksum of the weight's bits, and a sample of its values that is compared
    instead if the dtype has changed.
    """
    checksum, sample = mark
    if weight.dtype == sample.dtype:
        return int(weight.view(checksum.dtype).sum(dtype=checksum.dtype)) == int(checksum)
    values = weight.reshape(-1)[:: weight.numel() // 61 + 1]
    narrow = values.dtype if values.itemsize <= sample.itemsize else sample.dtype
    return torch.equal(values.to("cpu", narrow).nan_to_num(), sample.to("cpu", narrow).nan_to_num())


# What both releases kept of their batches.


def _accumulator(old: Any, grid: Any, facts: _State) -> _State:
    """Return the entries of an accumulator's record that both releases stored alike."""
    facts = dict(facts)
    kind = None
    if "dtype" in facts:
        has_ids = (facts.pop("having clusters", False), facts.pop("having groups", False))
        kind = (getattr(torch, facts.pop("dtype")), facts.pop("thresholds"), *has_ids)
    return {
        "unit": old.scale.unit,
        "guarantee": old.guarantee,
        "bound": old.bound,
        "grid": grid and (grid.lambdas, grid.thresholds),
        "kind": kind,
        "facts": facts,
        "flags": _flags(old._faults),
    }


def _flags(faults: Any) -> dict[str, Tensor]:
    return dict(faults._flags)


def _running_sums(by_group: dict[str, Any]) -> _State:
    """Convert old running totals to the plain form of ``RunningSums``.

    Each group had one row for each class: the m sums, Σ L(λ_max)² and n.
    """
    rows = torch.cat([totals._sums + totals._lost for totals in by_group.values()])
    last_max = torch.cat([totals._last_max for totals in by_group.values()])
    n = rows[:, -1]
    return {
        "groups": list(by_group),
        "sums": (rows[:, :-2], n, n, rows[:, -2], last_max),
        "error": torch.zeros((), dtype=torch.float64),
    }


def _packed_steps(packed: Any) -> tuple[Any, ...]:
    """Convert old packed steps to the fields of ``PackedSteps``.

    Steps were kept in runs of scores, each run with its row's index. Gaps in a run held +inf.
    """
    scores = [torch.empty(0, device=packed.total.device)]
    rows = [torch.empty(0, dtype=torch.int64, device=packed.total.device)]
    drops = [packed.total[:0]]
    for run_scores, run_rows, run_drops in packed.blocks:
        is_step = run_scores < torch.inf
        if run_drops is None:
            run_drops = packed.total.new_ones(1, 1)
        scores.append(run_scores[is_step])
        rows.append(run_rows.long()[:, None].expand_as(is_step)[is_step])
        drops.append(run_drops.expand_as(is_step)[is_step])
    row_of_step = torch.cat(rows)
    order = row_of_step.argsort(stable=True)
    counts = row_of_step.bincount(minlength=len(packed.total))
    return torch.cat(scores)[order], torch.cat(drops)[order], counts, packed.total, packed.floor
