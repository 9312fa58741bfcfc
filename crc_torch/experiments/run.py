"""One experiment, from its config to its report."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..files.output import check_not_input
from ..files.request import Request
from ..files.tasks import OPTIONS, open_task
from ..files.text import read_lines
from ..transforms import rebuild
from .config import read_config, under
from .live import cached_outputs
from .outcome import Trials
from .report import write_report
from .trials import run_trials


def run_config(path: Path, root: Path, out: Path) -> Trials:
    """Run the config at ``path``, whose paths start at ``root``, and report to ``out``."""
    written = read_config(path)
    config, transform = under(written, root), rebuild(written.transform)
    inputs = [str(path), *(value for value in vars(config.data).values() if isinstance(value, str))]
    check_not_input([out / "report.html", out / "results.json"], inputs)
    data, names = config.data, None
    given: dict[str, Any] = vars(config) | vars(data) | {"transform": transform}
    request = Request(
        task=config.task,
        alpha=config.alpha,
        scores=data.scores or data.inputs or "",
        **{key: given[key] for key in OPTIONS & given.keys()},
    )
    if config.model is not None:
        request, names = cached_outputs(config, request, out / "cache", path.parent)
    predictor, stored = open_task(request)
    names = names or stored.names
    groups = None
    if data.groups == "folder":
        groups = [name.partition("/")[0] if "/" in name else "(no folder)" for name in names]
    elif data.groups is not None:
        groups = [line for _, line in read_lines(Path(data.groups))]

    with stored.blamed():
        trials = run_trials(
            predictor,
            stored,
            n_calibration=config.n_calibration,
            trials=config.trials,
            seed=config.seed,
            groups=groups,
        )
    write_report(
        trials,
        out,
        title=config.title or path.stem,
        names=names,
        class_names=stored.class_names,
        settings=asdict(written) | {"from_logits": predictor.from_logits},
    )
    return trials
