"""The results of trials as ``results.json`` and as one self-contained ``report.html``."""

import io
import platform
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import __version__
from ..atomic import replacing
from ..errors import MissingExtraError, require
from ..files.formats.text import warn_ambiguous
from ..files.output import write_json
from ..markup import embedded
from . import details, figures
from .outcome import Trials
from .summary import has_sizes, summarize

RESULTS_VERSION = 2
REPORT_FILES = ("report.html", "results.json")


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

    Without matplotlib the page has no charts, and a warning says so.

    Args:
        trials: As from :func:`run_trials`.
        folder: Where they go. Other files there stay.
        title: Of the page.
        names: One for each example, such as its file or its question.
        class_names: One for each class.
        settings: JSON values to store with the results.

    >>> write_report(trials, "report", title="Polyps")  # doctest: +SKIP
    PosixPath('report/report.html')
    """
    count = int(trials.indices.max()) + 1
    named = [str(name) for name in (trials.names or range(count) if names is None else names)]
    with replacing(folder) as draft:
        write_json(draft / "results.json", results(trials, settings or {}))
        try:
            charts = _charts(trials, draft)
        except MissingExtraError as error:
            warn_ambiguous(f"The report has no charts. {error}")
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
            f"{details.tables(trials, named, class_names)}"
            f"{details.cards(trials, named, class_names)}"
            f"<footer>crc_torch {__version__}, seed {trials.seed}.</footer></body></html>"
        )
        (draft / "report.html").write_text(page, encoding="utf-8", errors="replace")
    return Path(folder, "report.html")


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
        "set_size_mean": trials.set_size_mean if has_sizes(trials) else None,
        "true_size_mean": trials.true_size,
        "relative_size_mean": None
        if relative is None
        else trials.set_size_mean / (trials.true_size or 1),
        "guarantee": {"rule": trials.predictor.guarantee.rule} | trials.predictor.guarantee.terms(),
        "verdict": {key: getattr(trials, key) for key in ("holds", "kept", "reachable", "useful")},
        "cluster": trials.cluster,
        "per_group": trials.per_group,
        "false_alarms": trials.false_alarms,
        "classes": {str(k): asdict(risk) for k, risk in trials.classes.items()},
        "left_out": {
            name: group._asdict() | ({} if has_sizes(trials) else {"set_size": None})
            for name, group in trials.left_out.items()
        },
        "threshold_median": trials.thresholds.median().item(),
        "infeasible_trials": int((~trials.feasible).sum()),
        "n_calibration": trials.n_calibration,
        "n_test": trials.n_test,
        "n_skipped": trials.n_skipped,
        "n_fitted": trials.n_fitted,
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

    on_average = " The promise is for their mean." * (not trials.predictor.guarantee.terms())
    splits = [chart("risk", figures.plot_risk, f"The risk of each split.{on_average}")]
    choice = [
        chart("risk_by_alpha", figures.plot_tradeoff, "The risk that other promises would give.")
    ]
    if has_sizes(trials):
        splits.append(chart("set_size", figures.plot_set_size, "The mean set size of each split."))
        caption = "What they would cost. Choose α on other data than you calibrate on."
        choice.append(chart("size_by_alpha", partial(figures.plot_tradeoff, size=True), caption))
    if trials.relative_sizes is not None:
        relative = partial(figures.plot_set_size, relative=True)
        splits.append(
            chart("relative_size", relative, "The mean set over the mean true mask, in each split.")
        )
    spread = [chart("losses", figures.plot_losses, "Single examples can lose far more than α.")]
    if trials.group_risks:
        spread.append(chart("groups", figures.plot_groups, "A group can lie above α as well."))
    sections = {"Over the splits": splits, "Choosing α": choice, "What the average hides": spread}
    return "".join(
        f'<h2>{heading}</h2><div class="figures">{"".join(charts)}</div>'
        for heading, charts in sections.items()
    )
