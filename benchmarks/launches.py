"""The kernel launches and host syncs of one batch, counted on the tests' simulated GPU."""

from argparse import Namespace
from collections.abc import Iterator

from tests.costs import WORKS, costs_of
from tests.simdevice import Counts

MOST_SYNCS_OF_COMPUTE = 12


def table(options: Namespace) -> Iterator[str]:
    """Yield the lines of a Markdown table, with a row for each kind of batch."""
    yield "| one batch of 16 | exact | grid of 1,000 | `evaluate` | target | syncs of `compute` |"
    yield "|---" * 6 + "|"
    for name, build in WORKS.items():
        work = build(options.size)
        costs = costs_of(work)
        cells = [
            name,
            _cell(costs.exact, work.most_launches, most_syncs=1),
            _cell(costs.grid, work.most_launches, most_syncs=0),
            _cell(costs.evaluate, work.most_launches, most_syncs=0),
            f"≤ {work.most_launches}",
            _marked(
                f"{costs.exact_compute.syncs} exact, {costs.grid_compute.syncs} on the grid",
                max(costs.exact_compute.syncs, costs.grid_compute.syncs) <= MOST_SYNCS_OF_COMPUTE,
            ),
        ]
        yield f"| {' | '.join(cells)} |"


def _cell(counts: Counts, most_launches: int, most_syncs: int) -> str:
    is_met = counts.launches <= most_launches and counts.syncs <= most_syncs
    return _marked(f"{counts.launches} / {counts.syncs}", is_met)


def _marked(text: str, is_met: bool) -> str:
    return text if is_met else f"{text}, **missed**"
