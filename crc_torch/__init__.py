"""Conformal Risk Control for PyTorch: prediction sets that keep a promised risk."""

from . import losses, transforms
from .calibration.bounds import drift_bounds, risk_bounds
from .calibration.guarantees import Adversarial, Quantile
from .calibration.high_probability import HighProbability, Precision, calibrate_ltt, calibrate_rcps
from .calibration.result import Calibration
from .calibration.shift import CovariateShift, calibrate_shifted, estimate_weights
from .calibration.steps import Steps
from .calibration.tables import (
    Calibrator,
    calibrate,
    calibrate_adversarial,
    calibrate_multiple,
    calibrate_quantile,
    calibrate_u_risk,
    calibrate_weighted,
)
from .errors import InfeasibleWarning, NearFloorWarning, NotCalibratedError
from .files.taxonomy import read_hierarchy
from .losses.hierarchy import Hierarchy
from .predictors.answers import AnswerSetPredictor
from .predictors.base import Predictor
from .predictors.hierarchical import HierarchicalPredictor
from .predictors.multilabel import MultilabelPredictor
from .predictors.reader import ExtractiveReader
from .predictors.segmentation import SegmentationPredictor

__version__ = "0.1.0"

__all__ = [
    "Adversarial",
    "AnswerSetPredictor",
    "Calibration",
    "Calibrator",
    "CovariateShift",
    "ExtractiveReader",
    "HierarchicalPredictor",
    "Hierarchy",
    "HighProbability",
    "InfeasibleWarning",
    "MultilabelPredictor",
    "NearFloorWarning",
    "NotCalibratedError",
    "Precision",
    "Predictor",
    "Quantile",
    "SegmentationPredictor",
    "Steps",
    "calibrate",
    "calibrate_adversarial",
    "calibrate_ltt",
    "calibrate_multiple",
    "calibrate_quantile",
    "calibrate_rcps",
    "calibrate_shifted",
    "calibrate_u_risk",
    "calibrate_weighted",
    "drift_bounds",
    "estimate_weights",
    "losses",
    "read_hierarchy",
    "risk_bounds",
    "transforms",
]
