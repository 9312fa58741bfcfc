"""One experiment, from its config to its report."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..files.ids import read_ids
from ..files.output import check_not_input
from ..files.registry import OPTIONS, open_task
from ..files.request import Request, guarantee_of
from ..transforms import rebuild
from .config import paths, read_config, under
from .live import cached_outputs
from .outcome import Trials
from .report import REPORT_FILES, write_report
from .trials import run_trials


def run_config(path: Path, root: Path, out: Path) -> Trials:
    """Run the config at ``path``, whose paths start at ``root``, and report to ``out``."""
    written = read_config(path)
    config, transform = under(written, root), rebuild(written.transform)
    inputs = [str(path), *paths(config.data).values()]
    check_not_input([out / name for name in REPORT_FILES], inputs)
    data, names = config.data, None
    given: dict[str, Any] = vars(config) | vars(data) | {"transform": transform}
    request = Request(
        task=config.task,
        alpha=config.alpha,
        guarantee=guarantee_of(config.quantile, config.delta, config.method),
        scores=data.scores or data.inputs or "",
        **{key: given[key] for key in OPTIONS & given.keys()},
    )
    if config.model is not None:
        request, names = cached_outputs(config, request, out / "cache", path.parent)
    predictor, stored = open_task(request)
    # A live model's images serve the report too, where the task draws over them.
    images = data.images or (data.inputs if stored.has_pictures else None)
    stored.names = names or stored.names
    batches, groups = stored.with_ids(predictor, data.clusters, None), None
    if data.groups == "folder":
        groups = [name.partition("/")[0] if "/" in name else "(no folder)" for name in stored.names]
    elif data.groups is not None:
        groups = read_ids(data.groups, "group", stored.names).values

    with stored.blamed():
        trials = run_trials(
            predictor,
            batches,
            n_calibration=config.n_calibration,
            trials=config.trials,
            seed=config.seed,
            groups=groups,
            per_group=config.per_group,
            images=stored.backdrops() if images is None else stored.pictures(images, stored.names),
        )
    write_report(
        trials,
        out,
        title=config.title or path.stem,
        class_names=stored.class_names,
        settings=asdict(written) | {"from_logits": predictor.from_logits},
    )
    return trials
