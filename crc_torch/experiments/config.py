"""Experiment configs: TOML files, checked against the dataclasses below."""

import difflib
import sys
import types
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from ..calibration.checks import check_choice
from ..files.formats.text import naming, read_text
from ..files.ids import is_path
from ..files.read_options import READ_OPTIONS, ReadOptions
from ..files.registry import TASKS

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

CONFIG_VERSION = 1
T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Data(ReadOptions):
    """Where the data is. ``scores`` are stored outputs; a live model reads ``inputs``."""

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
    """A live model, and how its inputs are prepared."""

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
    format_version: int = CONFIG_VERSION
    title: str | None = None
    task: str
    alpha: float
    n_calibration: int | float
    trials: int = 1000
    seed: int = 0
    multiclass: bool = False
    ignore_index: int | None = None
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
    data: Data
    model: Model | None = None
    transform: dict[str, Any] | None = None


def read_config(path: Path) -> Config:
    with naming(path):
        values = tomllib.loads(read_text(path))
        if isinstance(version := values.get("format_version"), int) and version > CONFIG_VERSION:
            raise ValueError(
                f"format version {version} is newer than this release. Upgrade crc-torch."
            )
        config = _build(Config, values, "")
        check_choice("task", config.task, tuple(TASKS))
        live = config.model is not None
        if (config.data.inputs is None) == live or (config.data.scores is None) != live:
            raise ValueError("give either data.scores, or data.inputs with a [model] table.")
        if config.model is not None:
            sources = ("timm", "torchvision", "transformers", "python")
            check_choice("model.source", config.model.source, sources)
            methods = (None, "nearest", "bilinear", "bicubic", "lanczos")
            check_choice("model.interpolation", config.model.interpolation, methods)
            size = config.model.image_size
            sides = size if isinstance(size, list) else [size, size]
            if len(sides) != 2:
                raise ValueError(f"model.image_size is a number or [height, width]; got {size}.")
            sizes = (config.model.batch_size, config.model.passages, *sides)
            if any(size is not None and size < 1 for size in sizes):
                raise ValueError("model.batch_size, passages and image_size must be at least 1.")
        return config


def under(config: Config, root: Path) -> Config:
    """``config`` with its relative paths starting at ``root``."""
    rooted: dict[str, Any] = {key: str(root / value) for key, value in paths(config.data).items()}
    model = config.model
    if model is not None and model.weights is not None:
        model = replace(model, weights=str(root / model.weights))
    if model is not None and model.source == "transformers" and (root / model.name).is_dir():
        model = replace(model, name=str(root / model.name))
    return replace(config, data=replace(config.data, **rooted), model=model)


def paths(data: Data) -> dict[str, str]:
    """The keys that name files."""
    texts = {
        k: v
        for k, v in vars(data).items()
        if isinstance(v, str) and (k == "lengths" or k not in READ_OPTIONS)
    }
    return {k: v for k, v in texts.items() if k not in ("groups", "clusters") or is_path(v)}


def _build(kind: type[T], values: dict[str, Any], prefix: str) -> T:
    known = {f.name: f for f in fields(kind)}  # type: ignore[arg-type]
    for key in sorted(values.keys() - known.keys()):
        tables = (("", Config), ("data.", Data), ("model.", Model))
        every = [table + f.name for table, holder in tables for f in fields(holder)]
        moved = [name for name in every if name.rpartition(".")[2] == key]
        nearest = moved[0] if moved else prefix + difflib.get_close_matches(key, known, 1, 0)[0]
        raise ValueError(f"unknown key {prefix + key!r}. Did you mean {nearest!r}?")
    for name, f in known.items():
        if name not in values and f.default is MISSING:
            raise ValueError(f"the key {prefix + name!r} is missing.")
    return kind(
        **{key: _value(known[key].type, value, prefix + key) for key, value in values.items()}
    )


def _value(annotation: Any, value: Any, name: str) -> Any:
    options = get_args(annotation) if isinstance(annotation, types.UnionType) else (annotation,)
    for option in options:
        if is_dataclass(option) and isinstance(option, type) and isinstance(value, dict):
            return _build(option, value, f"{name}.")
        if get_origin(option) is list and isinstance(value, list):
            return [_value(get_args(option)[0], item, name) for item in value]
        if type(value) is (get_origin(option) or option) or (
            option is float and type(value) is int
        ):
            return value
    first = options[0]
    expected = "a table" if is_dataclass(first) else f"of type {getattr(first, '__name__', first)}"
    raise ValueError(f"{name} must be {expected}; got {value!r}.")
