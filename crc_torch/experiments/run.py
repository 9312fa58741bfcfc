"""One experiment, from its config to its report."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..files.dataset import FileDataset
from ..files.ids import read_ids
from ..files.output import check_not_input
from ..files.registry import OPTIONS, open_task
from ..files.request import Request, guarantee_of
from ..transforms import Transform, rebuild
from .config import Config, Data, data_paths, read_config, resolve_paths
from .outcome import Trials
from .output_cache import cached_outputs
from .report import REPORT_FILES, write_report
from .trials import run_trials


def run_config(path: Path, root: Path, out: Path) -> Trials:
    """Run the config at ``path``, whose paths start at ``root``, and write a report to ``out``."""
    as_written = read_config(path)
    config = resolve_paths(as_written, root)
    transform = rebuild(config.transform)
    input_paths = [str(path), *data_paths(config.data).values()]
    check_not_input([out / name for name in REPORT_FILES], input_paths)

    request = _build_request(config, transform)
    image_names = None
    if config.model is not None:
        request, image_names = cached_outputs(
            config, request, cache=out / "cache", config_folder=path.parent
        )
    predictor, dataset = open_task(request)
    if image_names:
        dataset.names = image_names
    # Groups go to run_trials instead, since a group field on the predictor would force per_group.
    batches = dataset.with_ids(predictor, clusters=config.data.clusters, groups=None)
    groups = _read_groups(config.data, dataset)

    with dataset.naming_files():
        trials = run_trials(
            predictor,
            batches,
            n_calibration=config.n_calibration,
            trials=config.trials,
            seed=config.seed,
            groups=groups,
            per_group=config.per_group,
            images=_report_images(config.data, dataset),
        )
    write_report(
        trials,
        out,
        title=config.title or path.stem,
        class_names=dataset.class_names,
        settings=asdict(as_written) | {"from_logits": predictor.from_logits},
    )
    return trials


def _build_request(config: Config, transform: Transform | None) -> Request:
    """Turn a config into the request that the command line would make of the file readers."""
    values: dict[str, Any] = vars(config) | vars(config.data) | {"transform": transform}
    options = {key: value for key, value in values.items() if key in OPTIONS}
    return Request(
        task=config.task,
        alpha=config.alpha,
        guarantee=guarantee_of(config.quantile, config.delta, config.method),
        # With a [model], this names the model's inputs until cached_outputs replaces it.
        scores=config.data.scores or config.data.inputs or "",
        **options,
    )


def _read_groups(data: Data, dataset: FileDataset) -> Sequence[Any] | None:
    """Return each example's group, if the config asks for groups."""
    if data.groups is None:
        return None
    if data.groups == "folder":
        # read_ids would refuse an example that lies in no folder.
        return [_top_folder(name) for name in dataset.names]
    return read_ids(data.groups, "group", dataset.names).values


def _top_folder(name: str) -> str:
    folder, slash, _ = name.partition("/")
    return folder if slash else "(no folder)"


def _report_images(data: Data, dataset: FileDataset) -> Mapping[int, Any] | None:
    """Return the backdrops of the report's examples, keyed by position in the data."""
    if data.images:
        return dataset.pictures(data.images, dataset.names)
    # For a task that draws its sets over images, fall back on the model's input images.
    if data.inputs is not None and dataset.has_pictures:
        return dataset.pictures(data.inputs, dataset.names)
    return dataset.report_backdrops()
