"""The figures of the report and the monitor. Each draws on a matplotlib axis that it is given."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .outcome import Trials

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS, _MEAN, _TARGET = "#7aa6d6", "#12305a", "#c0392b"


def plot_risk(trials: Trials, ax: "Axes") -> None:
    """The histogram of test risk over the splits, with α and the mean.

    Args:
        trials: As from :func:`run_trials`.
        ax: A matplotlib axis.

    >>> plot_risk(trials, plt.gca())  # doctest: +SKIP
    """
    _histogram(ax, trials.risks, "risk on the test set", "splits")
    if trials.lower_bound is not None:
        label = "Theorem 2: where the mean lies"
        ax.axvspan(
            max(trials.lower_bound, 0), trials.alpha, color="#e8b84a", alpha=0.5, label=label
        )
    _mark_alpha(ax, trials)


def plot_stream(
    losses: Sequence[float], ax: "Axes", *, alpha: float, alarm_at: int | None = None
) -> None:
    """A stream's risk over time: the mean of the latest losses and of all, with α and any alarm."""
    n, window = np.arange(1, len(losses) + 1), max(10, min(len(losses) // 8, 500))
    sums, start = np.r_[0, np.cumsum(losses)], np.maximum(n - window, 0)
    latest = ((sums[n] - sums[start]) / (n - start))[window - 1 :]
    ax.plot(n[window - 1 :], latest, color=_BARS, label=f"the last {window}")
    ax.plot(n, sums[n] / n, color=_MEAN, label="all so far")
    ax.axhline(alpha, color=_TARGET, linestyle="--", label=f"α = {alpha:g}")
    if alarm_at is not None:
        ax.axvline(alarm_at, color="#e08a00", label=f"alarm at {alarm_at}")
    ax.set(xlabel="labelled examples", ylabel="mean loss", ylim=(0, None))
    _legend(ax)


def plot_set_size(trials: Trials, ax: "Axes", *, relative: bool = False) -> None:
    """The histogram of mean set size; with ``relative``, as a multiple of the true mask.

    Args:
        trials: As from :func:`run_trials`.
        ax: A matplotlib axis.
        relative: For binary masks, measure by the truth.

    >>> plot_set_size(trials, plt.gca())  # doctest: +SKIP
    """
    if not relative:
        _histogram(ax, trials.set_sizes, f"mean set size ({trials.predictor.size_unit})", "splits")
    elif trials.relative_sizes is None:
        raise ValueError("Only binary masks have a size relative to the true mask.")
    else:
        _histogram(ax, trials.relative_sizes, "mean set size (multiple of the true mask)", "splits")
    _legend(ax)


def plot_tradeoff(trials: Trials, ax: "Axes", *, size: bool = False) -> None:
    """Mean risk against α; with ``size``, mean set size against α.

    Args:
        trials: As from :func:`run_trials`.
        ax: A matplotlib axis.
        size: Draw the size, and not the risk.

    >>> plot_tradeoff(trials, plt.gca())  # doctest: +SKIP
    """
    alphas, risks, sizes = trials.curve.T.numpy()
    ax.plot(alphas, sizes if size else risks, color=_MEAN, label="mean over the splits")
    if not size:
        ax.plot(alphas, alphas, ":", color="grey", label="risk = α")
    elif sizes.min() > 0 and sizes.max() > 30 * sizes.min():
        ax.set_yscale("log")
    ax.set(xlabel="α", ylabel=f"set size ({trials.predictor.size_unit})" if size else "risk")
    _mark_alpha(ax, trials)


def plot_losses(trials: Trials, ax: "Axes") -> None:
    """The histogram of single examples' losses at the median threshold.

    Args:
        trials: As from :func:`run_trials`.
        ax: A matplotlib axis.

    >>> plot_losses(trials, plt.gca())  # doctest: +SKIP
    """
    _histogram(ax, trials.losses, "loss of one example", "examples (log scale)")
    ax.set_yscale("log")
    _mark_alpha(ax, trials)


def plot_groups(trials: Trials, ax: "Axes") -> None:
    """The risk in each group at the median threshold; of many groups, the 12 worst.

    Args:
        trials: As from :func:`run_trials`.
        ax: A matplotlib axis.

    >>> plot_groups(trials, plt.gca())  # doctest: +SKIP
    """
    if not trials.group_risks:
        raise ValueError("These trials were run without groups.")
    worst = sorted(trials.group_risks.items(), key=lambda item: item[1])[-12:]
    ax.barh(range(len(worst)), [risk for _, (risk, _) in worst], color=_BARS)
    labels = [f"{name[:24]} ({n})" for name, (_, n) in worst]
    ax.set_yticks(range(len(worst)), labels, parse_math=False)
    ax.set_xlabel("risk in the group (its size in brackets)")
    _mark_alpha(ax, trials)


def _histogram(ax: "Axes", values: Tensor, xlabel: str, ylabel: str) -> None:
    mean = values.mean().item()
    # Values that differ by rounding alone cannot be cut into bins.
    flat = values.max() - values.min() < 1e-9
    span = (mean - 0.05 * (abs(mean) + 0.1), mean + 0.05 * (abs(mean) + 0.1)) if flat else None
    ax.hist(values.numpy(), bins=31, range=span, color=_BARS)
    ax.axvline(mean, color=_MEAN, label=f"mean {mean:.4g}")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", nbins=6)  # labels such as 0.0125 would overlap


def _mark_alpha(ax: "Axes", trials: Trials) -> None:
    ax.axvline(trials.alpha, color=_TARGET, linestyle="--", label=f"α = {trials.alpha:g}")
    _legend(ax)


def _legend(ax: "Axes") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize=8,
        borderaxespad=0.2,
        columnspacing=1,
        handlelength=1.6,
    )
