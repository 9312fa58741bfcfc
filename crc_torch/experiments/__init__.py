"""Checking the guarantee over many random splits, and reporting on it."""

from .figures import plot_groups, plot_losses, plot_risk, plot_set_size, plot_tradeoff
from .outcome import Trials
from .report import write_report
from .trials import run_trials

__all__ = [
    "Trials",
    "plot_groups",
    "plot_losses",
    "plot_risk",
    "plot_set_size",
    "plot_tradeoff",
    "run_trials",
    "write_report",
]
