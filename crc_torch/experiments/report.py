"""The results of trials as ``results.json`` and as one self-contained ``report.html``."""

import io
import math
import platform
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import __version__
from ..atomic import replacing
from ..errors import MissingExtraError
from ..extras import require
from ..files.output import write_json
from ..files.text import note
from ..markup import embedded
from . import figures
from .trials import Trials

RESULTS_VERSION = 1


def write_report(
    trials: Trials,
    folder: str | Path,
    *,
    title: str = "Conformal risk control",
    names: Sequence[str] | None = None,
    class_names: Sequence[str] | None = None,
    settings: dict[str, Any] | None = None,
) -> Path:
    """Write ``results.json``, ``report.html`` and the figures as PNGs. Returns the page's path.

    ``names`` has one entry for each example, such as its file or its question. ``settings`` is
    stored with the results. Without matplotlib the page has no charts, and a warning says so.
    """
    with replacing(folder) as draft:
        write_json(draft / "results.json", results(trials, settings or {}))
        try:
            charts = _charts(trials, draft)
        except MissingExtraError as error:
            note(f"The report has no charts. {error}")
            charts = f"<p>{escape(str(error))}</p>"
        style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
        summary = "".join(
            f"<p><b>{head}</b> {escape(text)}</p>" for head, text in summarize(trials)
        )
        page = (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(title)}</title><style>{style}</style></head><body>"
            f'<h1>{escape(title)}</h1><section class="summary{" failed" * (not trials.holds)}">'
            f"{summary}</section>{charts}"
            f"{_examples(trials, names, class_names)}"
            f"<footer>crc_torch {__version__}, seed {trials.seed}.</footer></body></html>"
        )
        (draft / "report.html").write_text(page, encoding="utf-8", errors="replace")
    return Path(folder, "report.html")


def summarize(trials: Trials) -> list[tuple[str, str]]:
    """The promise, the verdict and the cost, in plain words."""
    predictor, count, alpha = trials.predictor, len(trials.risks), trials.alpha
    verdict = (
        f"{'Yes' if trials.holds else 'No'}. Over {count:,} random splits "
        f"({trials.n_calibration:,} examples to calibrate, {trials.n_test:,} to test) the mean "
        f"risk was {trials.risk_mean:.4f}, give or take {trials.standard_error:.4f}. Single test "
        f"sets varied with a standard deviation of {trials.risk_std:.4f}, and "
        f"{(trials.risks > alpha).double().mean():.0%} came out above {alpha:g}."
    )
    if infeasible := int((~trials.feasible).sum()):
        verdict += f" In {infeasible:,} splits α was out of reach, and the sets held everything."
    if trials.n_skipped:
        verdict += f" {trials.n_skipped:,} examples had nothing to find and were left out."
    cost = f"The mean set is {predictor.size_in_words(trials.set_size_mean)}"
    if not _has_sizes(trials):
        cost = "It is unknown, since the predictor has no size= to measure its sets"
    if trials.relative_sizes is not None:
        cost += f", or {trials.relative_sizes.mean():.3g} times the true mask"
    cost += "."
    if trials.baseline is not None:
        usage, plain = trials.baseline
        cost += (
            f" Without calibration, {usage} gives {predictor.size_in_words(plain.set_size)} and a "
            f"risk of {plain.risk:.4f}."
        )
    if (trials.feasible & (trials.thresholds == predictor.scale.bottom)).double().mean() > 0.5:
        cost += (
            " The sets hold everything because many true scores tie at the very bottom. A "
            "transform that breaks ties, such as smoothing, can make them far smaller."
        )
    promise = (
        f"On new examples like these, {predictor.loss_name} is at most {alpha:g} on average. "
        "Nothing is promised for one example, one group or one test set."
    )
    if trials.floor > 0:
        promise += (
            f" Even the largest sets have a risk of {trials.floor:.4f}, and the promise needs α to "
            "lie well above that."
        )
    return [("The promise.", promise), ("Do the trials bear it out?", verdict), ("The cost.", cost)]


def results(trials: Trials, settings: dict[str, Any]) -> dict[str, Any]:
    relative, usual = trials.relative_sizes, None
    if trials.baseline is not None:
        usage, plain = trials.baseline
        usual = {"usage": usage, "risk": plain.risk, "set_size": plain.set_size}
    return {
        "format_version": RESULTS_VERSION,
        "task": trials.predictor.task,
        "alpha": trials.alpha,
        "trials": len(trials.risks),
        "risk_mean": trials.risk_mean,
        "risk_std": trials.risk_std,
        "set_size_mean": trials.set_size_mean if _has_sizes(trials) else None,
        "relative_size_mean": None if relative is None else relative.mean().item(),
        "threshold_median": trials.thresholds.median().item(),
        "infeasible_trials": int((~trials.feasible).sum()),
        "n_calibration": trials.n_calibration,
        "n_test": trials.n_test,
        "n_skipped": trials.n_skipped,
        "seed": trials.seed,
        "uncalibrated": usual,
        "groups": {name: {"risk": risk, "n": n} for name, (risk, n) in trials.group_risks.items()},
        "settings": settings,
        "versions": {
            "crc_torch": __version__,
            "python": platform.python_version(),
            "torch": str(torch.__version__),
            "numpy": np.__version__,
        },
    }


def _has_sizes(trials: Trials) -> bool:
    return not math.isnan(trials.set_size_mean)


def _charts(trials: Trials, folder: Path) -> str:
    figure_type = require("matplotlib.figure", "Drawing charts").Figure

    def chart(name: str, plot: Callable[[Trials, Any], None], caption: str) -> str:
        figure, stream = (
            figure_type(figsize=(4.8, 3.1), dpi=160, layout="constrained"),
            io.BytesIO(),
        )
        plot(trials, figure.subplots())
        figure.savefig(stream, format="png")
        (folder / f"{name}.png").write_bytes(stream.getvalue())
        image = embedded(stream.getvalue(), caption)
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"

    splits = [
        chart("risk", figures.plot_risk, "The risk of each split. The promise is for their mean.")
    ]
    choice = [
        chart("risk_by_alpha", figures.plot_tradeoff, "The risk that other promises would give.")
    ]
    if _has_sizes(trials):
        splits.append(chart("set_size", figures.plot_set_size, "The mean set size of each split."))
        caption = "What they would cost. Choose α on other data than you calibrate on."
        choice.append(chart("size_by_alpha", partial(figures.plot_tradeoff, size=True), caption))
    if trials.relative_sizes is not None:
        relative = partial(figures.plot_set_size, relative=True)
        splits.append(chart("relative_size", relative, "The same, beside the true mask's size."))
    spread = [chart("losses", figures.plot_losses, "Single examples can lose far more than α.")]
    if trials.group_risks:
        spread.append(chart("groups", figures.plot_groups, "A group can lie above α as well."))
    sections = {"Over the splits": splits, "Choosing α": choice, "What the average hides": spread}
    return "".join(
        f'<h2>{heading}</h2><div class="figures">{"".join(charts)}</div>'
        for heading, charts in sections.items()
    )


def _examples(
    trials: Trials, names: Sequence[str] | None, class_names: Sequence[str] | None
) -> str:
    """A legend and one card for each example; nothing for a task that has no picture."""
    cards = []
    for example in trials.examples:
        name = str(example.index) if names is None else str(names[example.index])
        title = escape(f"Example {name}" if name.isdecimal() else name)
        if body := trials.predictor.picture(example.prediction, example.target, class_names):
            cards.append(
                f'<article><h3>{title}</h3><p class="loss">loss {example.loss:.3f}</p>'
                f"{body}</article>"
            )
    return bool(cards) * (
        f"<h2>Examples, worst first</h2><p>At the median threshold. {trials.predictor.legend}</p>"
        f'<div class="cards">{"".join(cards)}</div>'
    )
