"""Experiment configs: TOML files, checked against the dataclasses below."""

import difflib
import sys
import types
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from ..calibration.checks import check_choice
from ..files.formats.messages import naming_file
from ..files.formats.text import read_text
from ..files.ids import is_path
from ..files.read_options import READ_OPTIONS, ReadOptions
from ..files.registry import TASKS

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

CONFIG_VERSION = 1

_MODEL_SOURCES = ("timm", "torchvision", "transformers", "python")
_INTERPOLATIONS = (None, "nearest", "bilinear", "bicubic", "lanczos")

_Table = TypeVar("_Table")


@dataclass(frozen=True, kw_only=True)
class Data(ReadOptions):
    """The ``[data]`` table: where the files are, and how to read them.

    ``scores`` names a model's stored outputs. A config with a ``[model]`` gives ``inputs`` instead.
    """

    scores: str | None = None
    inputs: str | None = None
    labels: str | None = None
    classes: str | None = None
    hierarchy: str | None = None
    names: str | None = None
    groups: str | None = None
    clusters: str | None = None
    images: str | None = None
    logits: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Model:
    """The ``[model]`` table: a model to run, and how its inputs are prepared."""

    source: str
    name: str
    weights: str | None = None
    arguments: dict[str, Any] | None = None
    select: int | str | None = None
    resize: str | None = None
    image_size: int | list[int] | None = None
    interpolation: str | None = None
    crop: float | None = None
    mean: list[float] | None = None
    std: list[float] | None = None
    passages: int = 100
    batch_size: int = 16
    device: str | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    """A whole config file. ``docs/configs.md`` describes the keys."""

    format_version: int = CONFIG_VERSION
    title: str | None = None
    task: str
    alpha: float
    n_calibration: int | float
    trials: int = 1000
    seed: int = 0
    multiclass: bool = False
    ignore_index: int | str | None = None
    spatial_dims: int | None = None
    class_axis: int | None = None
    background: int | str | None = None
    object_coverage: float | None = None
    per_group: bool = False
    check_alignment: bool = True
    quantile: float | None = None
    delta: float | None = None
    method: str | None = None
    temperature: float = 1.0
    iou: float = 0.5
    among: str | None = None
    form: str | None = None
    whole: bool = False
    lower_is_better: bool = False
    min_relevance: float | None = None
    data: Data
    model: Model | None = None
    transform: dict[str, Any] | None = None


def read_config(path: Path) -> Config:
    """Read and check a config. Its paths are left as they are written."""
    with naming_file(path):
        values = tomllib.loads(read_text(path))
        # This comes first, since a newer format may have keys that this release would refuse.
        version = values.get("format_version")
        if isinstance(version, int) and version > CONFIG_VERSION:
            raise ValueError(
                f"format version {version} is newer than this release. Upgrade crc-torch."
            )

        config = _read_table(Config, values, prefix="")
        check_choice("task", config.task, tuple(TASKS))
        _check_source_of_scores(config)
        if config.model is not None:
            _check_model(config.model)
        return config


def resolve_paths(config: Config, root: Path) -> Config:
    """Return ``config`` with its relative paths starting at ``root``."""
    paths: dict[str, Any] = {key: str(root / path) for key, path in data_paths(config.data).items()}
    model = config.model
    if model is not None:
        if model.weights is not None:
            model = replace(model, weights=str(root / model.weights))
        # A transformers name is a local folder if there is one, and otherwise a name on the hub.
        if model.source == "transformers" and (root / model.name).is_dir():
            model = replace(model, name=str(root / model.name))
    return replace(config, data=replace(config.data, **paths), model=model)


def data_paths(data: Data) -> dict[str, str]:
    """Return the keys of ``[data]`` that name a file or a folder, with their values."""
    return {key: value for key, value in vars(data).items() if _names_a_file(key, value)}


def _names_a_file(key: str, value: Any) -> bool:
    if not isinstance(value, str):
        return False
    if key in READ_OPTIONS and key != "lengths":
        return False  # of the read options, only lengths names a file
    if key in ("groups", "clusters"):
        return is_path(value)  # or else it is a rule, such as "folder"
    return True


def _check_source_of_scores(config: Config) -> None:
    data = config.data
    if config.model is None:
        is_valid = data.scores is not None and data.inputs is None
    else:
        is_valid = data.inputs is not None and data.scores is None
    if not is_valid:
        raise ValueError("give either data.scores, or data.inputs with a [model] table.")


def _check_model(model: Model) -> None:
    check_choice("model.source", model.source, _MODEL_SOURCES)
    check_choice("model.interpolation", model.interpolation, _INTERPOLATIONS)

    must_be_positive = [model.batch_size, model.passages]
    if isinstance(model.image_size, list):
        if len(model.image_size) != 2:
            raise ValueError(
                f"model.image_size is a number or [height, width]; got {model.image_size}."
            )
        must_be_positive += model.image_size
    elif model.image_size is not None:
        must_be_positive.append(model.image_size)
    if min(must_be_positive) < 1:
        raise ValueError("model.batch_size, passages and image_size must be at least 1.")


def _read_table(table_class: type[_Table], values: dict[str, Any], prefix: str) -> _Table:
    """Build a dataclass from a TOML table. In messages, ``prefix`` precedes the table's keys."""
    field_of_key = {field.name: field for field in fields(table_class)}  # type: ignore[arg-type]
    unknown = sorted(values.keys() - field_of_key.keys())
    if unknown:
        key = unknown[0]
        suggestion = _suggest_key(key, list(field_of_key), prefix)
        raise ValueError(f"unknown key {prefix + key!r}. Did you mean {suggestion!r}?")

    for key, field in field_of_key.items():
        if key not in values and field.default is MISSING:
            raise ValueError(f"the key {prefix + key!r} is missing.")

    checked = {}
    for key, value in values.items():
        checked[key] = _read_value(field_of_key[key].type, value, prefix + key)
    return table_class(**checked)


def _suggest_key(key: str, known: list[str], prefix: str) -> str:
    """Guess what an unknown key should be.

    It may belong in another table, as ``seed`` does when it stands under ``[data]``. Otherwise it
    is taken for a misspelling of one of the ``known`` keys, as ``alhpa`` is.
    """
    for table_prefix, table_class in (("", Config), ("data.", Data), ("model.", Model)):
        if any(field.name == key for field in fields(table_class)):
            return table_prefix + key
    (closest,) = difflib.get_close_matches(key, known, n=1, cutoff=0)
    return prefix + closest


def _read_value(annotation: Any, value: Any, key: str) -> Any:
    """Check a TOML value against a field's annotation, and turn a table into its dataclass."""
    is_union = isinstance(annotation, types.UnionType)
    allowed_types = get_args(annotation) if is_union else (annotation,)
    for allowed in allowed_types:
        if is_dataclass(allowed) and isinstance(allowed, type) and isinstance(value, dict):
            return _read_table(allowed, value, prefix=f"{key}.")
        plain_type = get_origin(allowed) or allowed  # list, for list[int]
        if plain_type is list and isinstance(value, list):
            (item_type,) = get_args(allowed)
            return [_read_value(item_type, item, key) for item in value]
        # The types are compared exactly, since isinstance would accept a bool as an int.
        if type(value) is plain_type:
            return value
        if allowed is float and type(value) is int:  # TOML reads 1 as an int, and 1.0 as a float
            return value

    expected = allowed_types[0]
    if is_dataclass(expected):
        raise ValueError(f"{key} must be a table; got {value!r}.")
    type_name = getattr(expected, "__name__", expected)
    raise ValueError(f"{key} must be of type {type_name}; got {value!r}.")
