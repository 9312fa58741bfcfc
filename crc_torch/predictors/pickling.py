"""A predictor's private parts as plain values, which is how ``torch.save`` stores it whole.

The record holds only Python's containers, tensors, arrays and public classes, so it outlives any
change of the private classes. Its keys are a stored format: to change one, raise the version and
migrate the older records. ``tests/samples`` keeps a pickle of each version.
"""

from typing import TYPE_CHECKING, Any

from ..calibration.accumulators import (
    Accumulator,
    ExactAccumulator,
    GridAccumulator,
    PackedBatch,
    new_accumulator,
)
from ..calibration.alignment import Glimpse
from ..calibration.checks import DeferredChecks
from ..calibration.grid import SCALES, Grid
from ..calibration.stats import BatchKind, BatchStats, PassStats
from ..calibration.steps import PackedSteps
from ..calibration.strata import SampleInfo
from ..calibration.tables import RunningSums
from ..tensors import device_bytes
from ..transforms.learned import Fitted
from . import options
from .fingerprint import Fingerprint
from .fitting import Fit
from .model import Runner
from .thresholds import Thresholds

if TYPE_CHECKING:
    from .base import Predictor

FORMAT_VERSION = 1
# The attributes that the record stands for.
PRIVATE = (
    *("_grid", "_columns", "_runner", "_weigher", "_warned", "_just_loaded", "_encoded"),
    *("_calibration", "_thresholds", "_fitted", "_weights_then", "_options_then", "_alpha_then"),
    *("_had_model", "_void", "_doubt"),
    *("_accumulator", "_sharded", "_weights_seen", "_options_seen", "_fit_seen"),
)

_Record = dict[str, Any]


def to_record(predictor: "Predictor") -> _Record:
    runner = predictor._runner
    fitted = predictor._fitted
    return {
        "format_version": FORMAT_VERSION,
        "grid": predictor._grid,
        "modules": runner.networks.stated,
        "modules_seen": runner.networks._seen,
        "input_key": runner._key,
        "warned": predictor._warned,
        "calibration": predictor._calibration,
        "thresholds": predictor._thresholds and predictor._thresholds.cuts,
        "fitted": fitted.arguments() if isinstance(fitted, Fitted) else None,
        "weights": predictor._weights_then and predictor._weights_then.to_plain(),
        "options": predictor._options_then,
        "alpha": predictor._alpha_then,
        "had_model": predictor._had_model,
        "error": predictor._void,
        "warning": predictor._doubt,
        "batches": _batches_record(predictor),
    }


def restore(predictor: "Predictor", record: _Record) -> None:
    """Rebuild the private parts of a predictor that has all its other attributes."""
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"The predictor was pickled in format version {record['format_version']}, and this "
            f"release reads up to version {FORMAT_VERSION}. Upgrade crc-torch."
        )
    predictor._grid = record["grid"]
    predictor._runner = Runner(record["modules"])
    predictor._runner.networks._seen = record["modules_seen"]
    predictor._runner._key = record["input_key"]
    predictor._weigher = Runner()
    predictor._warned = record["warned"]
    predictor._just_loaded = False
    predictor._encoded = {}

    result = record["calibration"]
    predictor._calibration = result
    predictor._thresholds = result and Thresholds(result, record["thresholds"])
    predictor._fitted = record["fitted"] and Fitted(*record["fitted"])
    predictor._weights_then = _fingerprint(predictor, record["weights"])
    predictor._options_then = _options(predictor, record["options"])
    predictor._alpha_then = record["alpha"]
    predictor._had_model = record["had_model"]
    predictor._void = record["error"]
    predictor._doubt = record["warning"]
    _restore_batches(predictor, record["batches"])


def _batches_record(predictor: "Predictor") -> _Record | None:
    if predictor._weights_seen is None:
        return None
    return {
        "weights": predictor._weights_seen.to_plain(),
        "options": predictor._options_seen,
        "sharded": predictor._sharded,
        "fit": predictor._fit_seen and tuple(predictor._fit_seen),
        "accumulator": _accumulator_record(predictor._accumulator),
    }


def _restore_batches(predictor: "Predictor", record: _Record | None) -> None:
    predictor._weights_seen = None
    predictor._sharded = False
    predictor._columns = 0
    if record is None:  # the next batch starts an accumulator
        return
    accumulator = _accumulator(record["accumulator"])
    predictor._accumulator = accumulator
    if isinstance(accumulator, GridAccumulator):
        predictor._columns = len(accumulator.grid)
    predictor._weights_seen = _fingerprint(predictor, record["weights"])
    predictor._options_seen = _options(predictor, record["options"])
    predictor._sharded = record["sharded"]
    predictor._fit_seen = record["fit"] and Fit(*record["fit"])


def _fingerprint(predictor: "Predictor", record: _Record | str | None) -> Fingerprint | None:
    """A migration says ``"present"`` if it has checked the weights in its own way."""
    if isinstance(record, str):
        return predictor._fingerprint().to_host()
    return None if record is None else Fingerprint.from_plain(record)


def _options(predictor: "Predictor", snapshot: _Record | None) -> _Record:
    """The first release did not note its options, so the present ones stand in."""
    return options.snapshot(predictor) if snapshot is None else snapshot


def _accumulator_record(accumulator: Accumulator) -> _Record:
    stats = accumulator.stats
    sample = accumulator.sample
    record: _Record = {
        "unit": accumulator.scale.unit,
        "guarantee": accumulator.guarantee,
        "bound": accumulator.bound,
        "grid": None,
        "kind": stats.kind and tuple(stats.kind),
        "facts": stats.batch_stats.facts,
        "most": stats.batch_stats.most,
        "added": stats.batch_stats.sums,
        "flags": stats.checks.flags,
        "n_seen": stats.n_seen,
        "n_with_loss": stats.n_with_loss,
        "info": [tuple(info) for info in stats.info],
        "has_loss": stats.has_loss,
        "sample": {
            "kept": [(tuple(glimpse), row) for glimpse, row in sample.kept],
            "listed": sample.listed,
            "n_seen": sample.n_seen,
        },
    }
    if isinstance(accumulator, GridAccumulator):
        record["grid"] = (accumulator.grid.lambdas, accumulator.grid.thresholds)
        record["tables"] = accumulator.tables
        record["sums"] = accumulator.sums and accumulator.sums.to_plain()
    else:
        assert isinstance(accumulator, ExactAccumulator)
        record["steps"] = [
            ([tuple(steps) for steps in views], rows, n_rows)
            for views, rows, n_rows in accumulator.batches
        ]
    return record


def _accumulator(record: _Record) -> Accumulator:
    scale = SCALES[record["unit"]]
    grid = None
    if record["grid"] is not None:
        lambdas, thresholds = record["grid"]
        grid = Grid(lambdas, thresholds, scale)
    accumulator = new_accumulator(scale, grid, record["guarantee"], record["bound"])
    accumulator.stats = PassStats(
        kind=record["kind"] and BatchKind(*record["kind"]),
        batch_stats=BatchStats(record["facts"], record["most"], record["added"]),
        checks=DeferredChecks(record["flags"]),
        n_seen=record["n_seen"],
        n_with_loss=record["n_with_loss"],
        info=[SampleInfo(*info) for info in record["info"]],
        has_loss=record["has_loss"],
    )
    sample = record["sample"]
    accumulator.sample.kept = [(Glimpse(*glimpse), row) for glimpse, row in sample["kept"]]
    accumulator.sample.listed = sample["listed"]
    accumulator.sample.n_seen = sample["n_seen"]

    if isinstance(accumulator, GridAccumulator):
        accumulator.tables = record["tables"]
        accumulator.sums = record["sums"] and RunningSums.from_plain(record["sums"])
        accumulator.device_bytes = device_bytes(accumulator.tables)
    else:
        assert isinstance(accumulator, ExactAccumulator)
        accumulator.batches = [
            PackedBatch([PackedSteps(*steps) for steps in views], rows, n_rows)
            for views, rows, n_rows in record["steps"]
        ]
        accumulator.device_bytes = device_bytes(accumulator.batches)
    return accumulator
