"""The live model that a config names, and what its library says of its images."""

import importlib
import inspect
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from ..errors import require
from ..files.formats.arrays import load_weights
from ..files.formats.text import FileError, warn_ambiguous
from ..tasks.reader import ExtractiveReader
from .config import Model
from .preparation import prepare_image, prepared

__all__ = ["load_model", "prepare_image"]

# A model, and the fields of its own preparation.
Loaded = tuple[nn.Module, dict[str, Any]]


def load_model(spec: Model, task: str, home: Path) -> tuple[nn.Module, Model]:
    """The model on its device, and ``spec`` with the model's own preparation filled in.

    ``home`` is searched first for the module of a ``module:function`` name.
    """
    load = {"timm": _timm, "torchvision": _torchvision, "transformers": _transformers}
    # A fixed seed, so that weights which no file sets are the same in every run.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        try:
            model, own = (
                load[spec.source](spec, task) if spec.source in load else _python(spec, home)
            )
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"The model {spec.name!r} could not be built: {error}") from error
    if spec.weights is not None:
        _load_weights(
            model.model if isinstance(model, ExtractiveReader) else model, Path(spec.weights)
        )
    device = spec.device or ("cuda" if torch.cuda.is_available() else "cpu")
    return model.to(device), prepared(spec, own)


def _timm(spec: Model, task: str) -> Loaded:
    options = {"pretrained": spec.weights is None, **(spec.arguments or {})}
    timm = require("timm", "A timm model")
    model = timm.create_model(spec.name, **options)
    config = timm.data.resolve_model_data_config(model)
    if size := options.get("img_size"):
        config["input_size"] = (3, *(size if isinstance(size, list) else (size, size)))
    own = {key: config[key] for key in ("mean", "std", "interpolation")}
    own["image_size"] = _size(*config["input_size"][1:])
    if task != "segmentation":  # a crop would misalign maps and masks
        own |= {"crop": config["crop_pct"], "own": timm.data.create_transform(**config)}
    return model, own


def _torchvision(spec: Model, task: str) -> Loaded:
    models = require("torchvision.models", "A torchvision model")
    options: dict[str, Any] = {"weights": "DEFAULT"}
    if spec.weights is not None:
        takes = inspect.signature(models.get_model_builder(spec.name)).parameters
        options = {key: None for key in ("weights", "weights_backbone") if key in takes}
    options |= spec.arguments or {}
    model = models.get_model(spec.name, **options)
    transform = models.get_model_weights(spec.name)[options["weights"] or "DEFAULT"].transforms()
    if spec.weights is not None and spec.image_size is None:
        warn_ambiguous(
            f"Images are prepared as for torchvision's default weights of {spec.name}. If "
            f"{spec.weights} was trained otherwise, set model.image_size, crop, mean and std."
        )
    own = {key: getattr(transform, key) for key in ("mean", "std") if hasattr(transform, key)}
    if not own:  # a detector, which prepares its own images
        return model, {}
    side = getattr(transform, "crop_size", transform.resize_size)[0]
    own |= {"image_size": side, "interpolation": transform.interpolation.value, "own": transform}
    cropped = hasattr(transform, "crop_size")
    return model, own | ({"crop": side / transform.resize_size[0]} if cropped else {})


def _transformers(spec: Model, task: str) -> Loaded:
    library, options = require("transformers", "A transformers model"), spec.arguments or {}
    if task == "qa":
        is_dpr = library.AutoConfig.from_pretrained(spec.name).model_type == "dpr"
        kind = library.DPRReader if is_dpr else library.AutoModelForQuestionAnswering
        model = kind.from_pretrained(spec.name, **options)
        tokenizer = library.AutoTokenizer.from_pretrained(spec.name)
        return ExtractiveReader(model, tokenizer, batch_size=spec.batch_size), {}
    head = "SemanticSegmentation" if task == "segmentation" else "ImageClassification"
    model = getattr(library, f"AutoModelFor{head}").from_pretrained(spec.name, **options)
    with suppress(OSError):  # a model need not come with an image processor
        return model, _processing(library.AutoImageProcessor.from_pretrained(spec.name), task)
    return model, {}


def _processing(processor: Any, task: str) -> dict[str, Any]:
    settings = processor.to_dict()
    if task == "segmentation":  # either would misalign maps and masks
        for step in {"do_center_crop", "do_pad"} & settings.keys():
            settings[step] = False
            setattr(processor, step, False)
    own: dict[str, Any] = {"own": _Processed(processor), "mean": [0.0] * 3, "std": [1.0] * 3}
    if settings.get("do_normalize"):
        own |= {"mean": settings["image_mean"], "std": settings["image_std"]}
    if settings.get("resample") is not None:
        own["interpolation"] = Image.Resampling(settings["resample"]).name.lower()
    size = settings.get("size") or {}
    side = size.get("height") or size.get("shortest_edge")
    if side and settings.get("do_center_crop"):
        crop = settings["crop_size"]
        own |= {"image_size": _size(crop["height"], crop["width"]), "crop": crop["height"] / side}
    elif side:
        own["image_size"] = _size(side, size.get("width") or side)
        own |= {"crop": settings["crop_pct"]} if settings.get("crop_pct") and side < 384 else {}
    return own


@dataclass(frozen=True)
class _Processed:
    processor: Any

    def __call__(self, image: Image.Image) -> Tensor:
        return self.processor(images=image, return_tensors="pt")["pixel_values"][0]


def _size(height: int, width: int) -> int | list[int]:
    return height if height == width else [height, width]


def _python(spec: Model, home: Path) -> Loaded:
    module, _, function = spec.name.partition(":")
    before = list(sys.path)
    sys.path[:0] = [str(home), str(Path.cwd())]
    try:
        importlib.invalidate_caches()
        build = getattr(importlib.import_module(module), function, None)
        if not callable(build):
            raise ValueError(
                f"model.name must be module:function; {spec.name!r} names no function."
            )
        model = build(**(spec.arguments or {}))
    except ImportError as error:
        raise ValueError(f"The model {spec.name!r} could not be imported: {error}") from error
    finally:
        sys.path[:] = before
    if not isinstance(model, nn.Module):
        raise ValueError(f"{spec.name} must return an nn.Module; got {type(model).__name__}.")
    return model, {}


def _load_weights(model: nn.Module, path: Path) -> None:
    state = load_weights(path)
    for key in ("state_dict", "model"):
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    try:
        if all(key.startswith("module.") for key in state):  # saved from DataParallel
            state = {key.removeprefix("module."): value for key, value in state.items()}
        # timm keeps beside each model a converter for its authors' own checkpoints.
        convert = getattr(inspect.getmodule(type(model)), "checkpoint_filter_fn", None)
        if convert is not None and state.keys() != model.state_dict().keys():
            state = convert(state, model)
        model.load_state_dict(state)
    except (RuntimeError, TypeError, AttributeError, LookupError) as error:
        raise FileError(
            f"{path}: does not fit the model. {' '.join(str(error).split()):.300}"
        ) from None
