"""The report's tables and single examples, as HTML. Every piece of a user's text is escaped."""

from collections.abc import Sequence
from html import escape

from ..predictors.evaluation import pooling_matters
from .abstention import Abstention
from .outcome import Trials, counted

_MOST_ROWS = 30
_N_WORST_EXAMPLES = 10


def tables(trials: Trials, names: Sequence[str], class_names: Sequence[str] | None) -> str:
    """Return the tables of groups, of classes and of the worst examples, each worst first."""
    if trials.abstention is not None:
        return _acceptance_tables(trials.abstention, class_names)
    return _group_table(trials) + _class_table(trials, class_names) + _example_table(trials, names)


def cards(trials: Trials, names: Sequence[str], class_names: Sequence[str] | None) -> str:
    """Return a legend and a card for each example, or nothing for a task that has no picture."""
    articles = []
    for index, loss, sets, target in trials.examples:
        # Pass image= only if there is one, since not every task's picture() accepts it.
        backdrop = {"image": trials.images[index]} if index in trials.images else {}
        picture = trials.predictor.picture(sets, target, class_names, **backdrop)
        if not picture:
            continue
        name = names[index]
        title = escape(f"Example {name}" if name.isdecimal() else name)
        articles.append(
            f'<article><h3>{title}</h3><p class="loss">loss {loss:.3f}</p>{picture}</article>'
        )
    if not articles:
        return ""
    return (
        f"<h2>Examples, worst first</h2><p>At the median threshold. {trials.predictor.legend}</p>"
        f'<div class="cards">{"".join(articles)}</div>'
    )


def _acceptance_tables(abstention: Abstention, class_names: Sequence[str] | None) -> str:
    """Return the share accepted and the error among those, by group and by predicted class."""
    by_class = {
        class_names[int(label)] if class_names else label: acceptance
        for label, acceptance in abstention.by_class.items()
    }
    html = ""
    for kind, breakdown in (("group", abstention.by_group), ("predicted class", by_class)):
        rows = []
        worst_first = sorted(breakdown.items(), key=lambda item: -(item[1].error or 0))
        for name, (n, share, error) in worst_first:
            rows.append([name, f"{n:,}", f"{share:.1%}", "–" if error is None else f"{error:.1%}"])
        html += _table(f"By {kind}", [kind, "examples", "accepted", "wrong, of those"], rows)
    return html


def _group_table(trials: Trials) -> str:
    header = ["group", counted(trials), "risk"]
    if trials.left_out:
        header += ["risk when left out", "its mean set then"]

    rows = []
    # Each item is (name, (risk, n)).
    worst_first = sorted(trials.group_risks.items(), key=lambda item: -item[1][0])
    for name, (risk, n) in worst_first:
        row = [name, f"{n:,}", f"{risk:.3f}"]
        left_out = trials.left_out.get(name)
        if left_out is not None:
            remark = "" if left_out.feasible else " (out of reach)"
            row.append(f"{left_out.risk:.3f}{remark}")
            row.append(trials.predictor.size_in_words(left_out.set_size))
        rows.append(row)
    return _table("By group", header, rows)


def _class_table(trials: Trials, class_names: Sequence[str] | None) -> str:
    show_pooled = pooling_matters(trials.classes.values())
    header = ["class", "examples", "missed on average"]
    if show_pooled:
        header.append("missed, pooled")

    rows = []
    worst_first = sorted(trials.classes.items(), key=lambda item: -item[1].risk)
    for label, result in worst_first:
        name = class_names[label] if class_names else label
        row = [str(name), f"{result.n:,}", f"{result.risk:.1%}"]
        if show_pooled:
            row.append(f"{result.pooled_risk:.1%}")
        rows.append(row)
    return _table("By class", header, rows)


def _example_table(trials: Trials, names: Sequence[str]) -> str:
    id_columns = {"example": names}
    if trials.clusters:
        id_columns[trials.cluster or ""] = trials.clusters

    rows = []
    worst_first = trials.losses.argsort(descending=True, stable=True)
    for i in worst_first[:_N_WORST_EXAMPLES].tolist():
        position = int(trials.indices[i])
        ids = [column[position] for column in id_columns.values()]
        rows.append([*ids, f"{trials.losses[i]:.3f}"])
    return _table("The worst examples", [*id_columns, "loss"], rows)


def _table(title: str, header: list[str], rows: list[list[str]]) -> str:
    """Return a table of the first ``rows``, or nothing if there are none."""
    if not rows:
        return ""
    shortened = f", the {_MOST_ROWS} worst of {len(rows):,}" if len(rows) > _MOST_ROWS else ""
    caption = f"<caption>{title}{shortened}, at the median threshold</caption>"
    body = "".join(_row("td", row) for row in rows[:_MOST_ROWS])
    return f"<table>{caption}{_row('th', header)}{body}</table>"


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
