"""The live model that a config names, and the preparation of its images."""

import importlib
import inspect
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from ..extras import require
from ..files.arrays import load_weights
from ..files.images import open_picture
from ..files.text import FileError, decoding
from ..tasks.reader import ExtractiveReader
from .config import Model

_IMAGENET: dict[str, Any] = {
    "image_size": 224,
    "mean": [0.485, 0.456, 0.406],
    "std": [0.229, 0.224, 0.225],
}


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
    filled = {key: value for key, value in (_IMAGENET | own).items() if getattr(spec, key) is None}
    device = spec.device or ("cuda" if torch.cuda.is_available() else "cpu")
    return model.to(device), replace(spec, **filled)


def prepare_image(path: Path, spec: Model) -> Tensor:
    """(3, size, size), normalised: the whole image, or with ``crop`` that share of its centre."""
    size = spec.image_size or 0
    with decoding(path), open_picture(path) as image:
        box = None
        if spec.crop is not None:
            side = min(image.size) * spec.crop
            left, top = (image.width - side) / 2, (image.height - side) / 2
            box = (left, top, left + side, top + side)
        pixels = np.array(image.convert("RGB").resize((size, size), Image.Resampling.BILINEAR, box))
    values = (torch.from_numpy(pixels) / 255 - torch.tensor(spec.mean)) / torch.tensor(spec.std)
    return values.permute(2, 0, 1)


def _timm(spec: Model, task: str) -> tuple[nn.Module, dict[str, Any]]:
    options = {"pretrained": spec.weights is None, **(spec.arguments or {})}
    model = require("timm", "A timm model").create_model(spec.name, **options)
    own = model.pretrained_cfg
    return model, {"image_size": own["input_size"][-1], "mean": own["mean"], "std": own["std"]}


def _torchvision(spec: Model, task: str) -> tuple[nn.Module, dict[str, Any]]:
    models = require("torchvision.models", "A torchvision model")
    options: dict[str, Any] = {"weights": "DEFAULT"}
    if spec.weights is not None:
        takes = inspect.signature(models.get_model_builder(spec.name)).parameters
        options = {key: None for key in ("weights", "weights_backbone") if key in takes}
    return models.get_model(spec.name, **(options | (spec.arguments or {}))), {}


def _transformers(spec: Model, task: str) -> tuple[nn.Module, dict[str, Any]]:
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
        processor = library.AutoImageProcessor.from_pretrained(spec.name)
        return model, {"mean": processor.image_mean, "std": processor.image_std}
    return model, {}


def _python(spec: Model, home: Path) -> tuple[nn.Module, dict[str, Any]]:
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
