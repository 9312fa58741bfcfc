"""The report's tables and single examples, as HTML. Every piece of a user's text is escaped."""

from collections.abc import Sequence
from html import escape

from .outcome import Trials

_ROWS = 30


def tables(trials: Trials, names: Sequence[str], class_names: Sequence[str] | None) -> str:
    """By group, by class, and the worst examples by name."""
    words, rows = trials.predictor.size_in_words, "clusters" if trials.cluster else "examples"
    head, groups = ["group", rows, "risk"], []
    head += ["risk when left out", "its mean set then"] * bool(trials.left_out)
    for name, (risk, n) in sorted(trials.group_risks.items(), key=lambda item: -item[1][0]):
        groups.append([name, f"{n:,}", f"{risk:.3f}"])
        if alone := trials.left_out.get(name):
            groups[-1] += [
                f"{alone.risk:.3f}" + " (out of reach)" * (not alone.feasible),
                words(alone.set_size),
            ]
    classes = [
        [
            str(class_names[k] if class_names else k),
            f"{c.n:,}",
            f"{c.risk:.1%}",
            f"{c.pooled_risk:.1%}",
        ]
        for k, c in sorted(trials.classes.items(), key=lambda item: -item[1].risk)
    ]
    worst = trials.losses.argsort(descending=True, stable=True)[:10].tolist()
    columns = {"example": names} | (
        {trials.cluster or "": trials.clusters} if trials.clusters else {}
    )
    examples = [
        [
            *(column[int(trials.indices[i])] for column in columns.values()),
            f"{trials.losses[i]:.3f}",
        ]
        for i in worst
    ]
    return (
        _table("By group", head, groups)
        + _table("By class", ["class", "examples", "missed on average", "missed, pooled"], classes)
        + _table("The worst examples", [*columns, "loss"], examples)
    )


def cards(trials: Trials, names: Sequence[str], class_names: Sequence[str] | None) -> str:
    """A legend and one card for each example; nothing for a task that has no picture."""
    found = []
    for index, loss, sets, target in trials.examples:
        title = escape(f"Example {names[index]}" if names[index].isdecimal() else names[index])
        image = {"image": trials.images[index]} if index in trials.images else {}
        if body := trials.predictor.picture(sets, target, class_names, **image):
            found.append(
                f'<article><h3>{title}</h3><p class="loss">loss {loss:.3f}</p>{body}</article>'
            )
    return bool(found) * (
        f"<h2>Examples, worst first</h2><p>At the median threshold. {trials.predictor.legend}</p>"
        f'<div class="cards">{"".join(found)}</div>'
    )


def _table(title: str, head: list[str], rows: list[list[str]]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    more = f", the {_ROWS} worst of {len(rows):,}" * (len(rows) > _ROWS)
    body = line("th", head) + "".join(line("td", row) for row in rows[:_ROWS])
    return (
        bool(rows)
        * f"<table><caption>{title}{more}, at the median threshold</caption>{body}</table>"
    )
