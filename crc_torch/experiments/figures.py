"""The figures of the report and the monitor. Each draws on a matplotlib axis that it is given."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .outcome import Trials

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DATA_COLOR = "#7aa6d6"
_MEAN_COLOR = "#12305a"
_ALPHA_COLOR = "#c0392b"
_BOUND_COLOR = "#e8b84a"
_ALARM_COLOR = "#e08a00"

_BINS = 31
_MOST_GROUPS = 12
_LONGEST_GROUP_NAME = 24
# Set sizes that span more than this factor are drawn on a log scale.
_LOG_SCALE_RATIO = 30
# A stream's moving average covers an eighth of the stream, within these limits.
_SHORTEST_WINDOW = 10
_LONGEST_WINDOW = 500


def plot_risk(trials: Trials, ax: "Axes") -> None:
    """Draw the histogram of the test risk over the splits, with α and the mean.

    Args:
        trials: The result of :func:`run_trials`.
        ax: The matplotlib axis to draw on.

    >>> from matplotlib.figure import Figure
    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> trials = crc.experiments.run_trials(crc.MultilabelPredictor(), data, n_calibration=50)
    >>> ax = Figure().subplots()
    >>> plot_risk(trials, ax)
    >>> ax.get_xlabel()
    'risk on the test set'
    """
    _histogram(ax, trials.risks, xlabel="risk on the test set", ylabel="splits")
    if trials.lower_bound is not None:
        lowest = max(trials.lower_bound, 0)
        label = "where theory puts the mean"
        ax.axvspan(lowest, trials.alpha, color=_BOUND_COLOR, alpha=0.5, label=label)
    _mark_alpha(ax, trials)


def plot_set_size(trials: Trials, ax: "Axes", *, relative: bool = False) -> None:
    """Draw the histogram of the mean set size over the splits.

    Args:
        trials: The result of :func:`run_trials`.
        ax: The matplotlib axis to draw on.
        relative: For binary masks, give each size as a multiple of the true masks' size.

    >>> from matplotlib.figure import Figure
    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> trials = crc.experiments.run_trials(crc.MultilabelPredictor(), data, n_calibration=50)
    >>> ax = Figure().subplots()
    >>> plot_set_size(trials, ax)
    >>> ax.get_xlabel()
    'mean set size (labels)'
    """
    if relative:
        if trials.relative_sizes is None:
            raise ValueError("Only binary masks have a size relative to the true mask.")
        sizes = trials.relative_sizes
        unit = "multiple of the true mask"
    else:
        sizes = trials.set_sizes
        unit = trials.predictor.size_unit
    _histogram(ax, sizes, xlabel=f"mean set size ({unit})", ylabel="splits")
    _legend(ax)


def plot_tradeoff(trials: Trials, ax: "Axes", *, size: bool = False) -> None:
    """Draw the mean risk against α, or the mean set size against α.

    Args:
        trials: The result of :func:`run_trials`.
        ax: The matplotlib axis to draw on.
        size: Draw the set size, and not the risk.

    >>> from matplotlib.figure import Figure
    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> trials = crc.experiments.run_trials(crc.MultilabelPredictor(), data, n_calibration=50)
    >>> ax = Figure().subplots()
    >>> plot_tradeoff(trials, ax, size=True)
    >>> ax.get_ylabel()
    'set size (labels)'
    """
    alphas, risks, sizes = trials.curve.T.numpy()
    ax.plot(alphas, sizes if size else risks, color=_MEAN_COLOR, label="mean over the splits")
    if size:
        finite = sizes[np.isfinite(sizes)]
        if len(finite) and finite.min() > 0 and finite.max() > _LOG_SCALE_RATIO * finite.min():
            ax.set_yscale("log")
        ax.set(xlabel="α", ylabel=f"set size ({trials.predictor.size_unit})")
    else:
        ax.plot(alphas, alphas, ":", color="grey", label="risk = α")
        ax.set(xlabel="α", ylabel="risk")
    _mark_alpha(ax, trials)


def plot_losses(trials: Trials, ax: "Axes") -> None:
    """Draw the histogram of single examples' losses at the median threshold.

    Args:
        trials: The result of :func:`run_trials`.
        ax: The matplotlib axis to draw on.

    >>> from matplotlib.figure import Figure
    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> trials = crc.experiments.run_trials(crc.MultilabelPredictor(), data, n_calibration=50)
    >>> ax = Figure().subplots()
    >>> plot_losses(trials, ax)
    >>> ax.get_xlabel()
    'loss of one example'
    """
    _histogram(ax, trials.losses, xlabel="loss of one example", ylabel="examples (log scale)")
    ax.set_yscale("log")
    ax.set_ylim(bottom=0.5)  # or the shortest bar would look empty, however many it counts
    _mark_alpha(ax, trials)


def plot_groups(trials: Trials, ax: "Axes") -> None:
    """Draw each group's risk at the median threshold. Of many groups, it draws the 12 worst.

    Args:
        trials: The result of :func:`run_trials`.
        ax: The matplotlib axis to draw on.

    >>> from matplotlib.figure import Figure
    >>> data = [(torch.arange(100.0), torch.ones(100))]  # one logit each, and its label
    >>> trials = crc.experiments.run_trials(
    ...     crc.MultilabelPredictor(), data, n_calibration=50, groups=["a", "b"] * 50
    ... )
    >>> ax = Figure().subplots()
    >>> plot_groups(trials, ax)
    >>> sorted(label.get_text() for label in ax.get_yticklabels())
    ['a (50)', 'b (50)']
    """
    if not trials.group_risks:
        raise ValueError("These trials were run without groups.")
    # Bars are drawn from the bottom up, so the worst group comes last.
    worst_last = sorted(trials.group_risks.items(), key=lambda item: item[1])
    risks = []
    labels = []
    for name, (risk, n) in worst_last[-_MOST_GROUPS:]:
        risks.append(risk)
        labels.append(f"{name[:_LONGEST_GROUP_NAME]} ({n})")

    positions = range(len(risks))
    ax.barh(positions, risks, color=_DATA_COLOR)
    ax.set_yticks(positions, labels, parse_math=False)  # a name may hold a dollar sign
    ax.set_xlabel("risk in the group (its size in brackets)")
    _mark_alpha(ax, trials)


def plot_horizon(trials: Trials, ax: "Axes") -> None:
    """Draw the share of the forecasts that miss at each step of the horizon."""
    assert trials.horizon is not None
    steps = np.arange(1, len(trials.horizon) + 1)
    ax.plot(steps, trials.horizon.numpy(), color=_MEAN_COLOR, label="on all the data")
    ax.axhline(trials.alpha, color=_ALPHA_COLOR, linestyle="--", label=f"α = {trials.alpha:g}")
    ax.set(xlabel="step of the horizon", ylabel="share missed", ylim=(0, None))
    _legend(ax)


def plot_abstention(trials: Trials, ax: "Axes") -> None:
    """Draw a selective predictor's error against the share accepted, and mark its threshold."""
    assert trials.abstention is not None
    shares, errors = trials.abstention.curve.T.numpy()
    ax.plot(shares, errors, color=_MEAN_COLOR, label="among accepted")
    _, share, error = trials.abstention.overall
    if not trials.predictor.guarantee.among_nonempty:  # α is then about the lower curve
        ax.plot(shares, shares * errors, color=_DATA_COLOR, label="among all")
        ax.plot(share, share * (error or 0), "o", color=_ALARM_COLOR)
    ax.axhline(trials.alpha, color=_ALPHA_COLOR, linestyle="--", label=f"α = {trials.alpha:g}")
    label = (
        "chosen thresholds" if trials.per_group else f"threshold {trials.thresholds.median():.4g}"
    )
    ax.plot(share, error or 0, "o", color=_ALARM_COLOR, label=label, clip_on=False)
    # The few most confident predictions can have any error, which would flatten the rest.
    highest = max(errors[shares >= 0.05].max(initial=0), trials.alpha)
    ax.set(xlabel="share accepted", ylabel="share wrong", xlim=(0, 1), ylim=(0, 1.1 * highest))
    _legend(ax, columns=4)


def plot_stream(
    losses: Sequence[float], ax: "Axes", *, alpha: float, alarm_at: int | None = None
) -> None:
    """Draw a stream's risk over time: the mean of the latest losses and of all, α and any alarm."""
    window = max(_SHORTEST_WINDOW, min(len(losses) // 8, _LONGEST_WINDOW))
    sums = np.r_[0, np.cumsum(losses)]  # sums[k] is the sum of the first k losses
    n_seen = np.arange(1, len(losses) + 1)
    window_ends = n_seen[window - 1 :]
    moving_means = (sums[window_ends] - sums[window_ends - window]) / window

    ax.plot(window_ends, moving_means, color=_DATA_COLOR, label=f"the last {window}")
    ax.plot(n_seen, sums[n_seen] / n_seen, color=_MEAN_COLOR, label="all so far")
    ax.axhline(alpha, color=_ALPHA_COLOR, linestyle="--", label=f"α = {alpha:g}")
    if alarm_at is not None:
        ax.axvline(alarm_at, color=_ALARM_COLOR, label=f"alarm at {alarm_at}")
    ax.set(xlabel="labelled examples", ylabel="mean loss", ylim=(0, None))
    _legend(ax)


def _histogram(ax: "Axes", values: Tensor, *, xlabel: str, ylabel: str) -> None:
    is_finite = values.isfinite()
    if not is_finite.all():  # an interval is infinitely wide where α is out of reach
        xlabel += f"; infinite in {int((~is_finite).sum()):,} splits"
        values = values[is_finite] if is_finite.any() else values.new_zeros(1)
    mean = values.mean().item()
    ax.hist(values.numpy(), bins=_bin_edges(values.numpy()).tolist(), color=_DATA_COLOR)
    ax.axvline(mean, color=_MEAN_COLOR, label=f"mean {mean:.4g}")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", nbins=6)  # labels such as 0.0125 would overlap


def _bin_edges(values: np.ndarray) -> np.ndarray:
    """Return the edges of equally wide bins that cover the finite ``values``."""
    lowest = float(values.min())
    highest = float(values.max())
    if highest - lowest < 1e-9:
        # Values that differ by rounding alone cannot be divided into bins.
        margin = 0.05 * (abs(lowest) + 0.1)
        return np.linspace(lowest - margin, lowest + margin, _BINS + 1)

    # The mean of m losses of 0 or 1 is a multiple of 1 / m. Each bin must hold equally many such
    # multiples, or the histogram shows gaps and spikes that mean nothing.
    gaps = np.diff(np.unique(values))
    step = gaps[gaps > 1e-12].min(initial=highest - lowest)
    n_steps = (values - lowest) / step
    is_on_multiples = np.allclose(n_steps, n_steps.round(), rtol=0, atol=1e-3)
    if len(gaps) < 2 or not is_on_multiples:
        return np.linspace(lowest, highest, _BINS + 1)
    n_multiples = round(n_steps.max()) + 1
    multiples_in_bin = math.ceil(n_multiples / _BINS)
    n_bins = math.ceil(n_multiples / multiples_in_bin)
    return lowest - step / 2 + step * multiples_in_bin * np.arange(n_bins + 1)


def _mark_alpha(ax: "Axes", trials: Trials) -> None:
    ax.axvline(trials.alpha, color=_ALPHA_COLOR, linestyle="--", label=f"α = {trials.alpha:g}")
    _legend(ax)


def _legend(ax: "Axes", columns: int = 3) -> None:
    """Put the legend above the axis, where it hides no data, and drop the top and right lines."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=8,
        borderaxespad=0.2,
        columnspacing=1,
        handlelength=1.6,
    )
