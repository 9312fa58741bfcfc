"""The paths beside plain calibration, in batches of 16, against the least that each could cost."""

import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from PIL import Image

import crc_torch as crc
from crc_torch.experiments import run_trials

from . import data
from .measure import Row, Timer, agree, batches_of, fresh, one_read, slower

_DECODE = """
import sys, pathlib, numpy, torch, PIL.Image
for folder in sys.argv[1:]:
    for path in pathlib.Path(folder).rglob("*.png"):
        numpy.asarray(PIL.Image.open(path))
"""


def paths(timer: Timer, options: Namespace) -> Iterator[Row]:
    scores, masks = data.maps(options.data, max(options.images // 2, 64), options.size)
    scores, masks = scores.to(timer.device, options.dtype), masks.to(timer.device)
    batches = batches_of(scores, masks)

    def predictor(**more: Any) -> crc.Predictor:
        return crc.SegmentationPredictor(alpha=0.2, from_logits=False, **more)

    def calibrate(batches: list[Any] = batches, **more: Any) -> Callable[[], Any]:
        return lambda: predictor(**more).calibrate(batches).threshold

    ready = predictor()
    result = ready.calibrate(batches)
    works = {
        f"{len(scores):,} maps in batches of 16, exact": (calibrate(), 6),
        "`evaluate`": (lambda: ready.evaluate(batches).risk, 10),
        "`Quantile`": (calibrate(guarantee=crc.Quantile(beta=0.8)), 15),
        "`HighProbability`": (calibrate(guarantee=crc.HighProbability(delta=0.1)), 15),
        "`Precision`": (calibrate(guarantee=crc.Precision(delta=0.1)), 70),
        "`Smooth`": (calibrate(transform=crc.transforms.Smooth()), 80),
        "`run_trials`, 1,000 splits": (lambda: run_trials(ready, batches, n_calibration=0.5), 100),
    }
    contenders = {work: run for work, (run, _) in works.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", crc.InfeasibleWarning)
        t, found = timer.race("paths", contenders | {"limit": one_read(scores, masks)}, repeats=5)
    agree("the risk", found["`evaluate`"], result.empirical_risk, 1e-9)
    for work, (_, target) in works.items():
        yield slower(work, t[work], "the limit", t["limit"], target)

    for kind in (torch.uint8, torch.int64, torch.float32):
        labels, name, more = masks.to(kind), str(kind).removeprefix("torch.") + " masks", {}
        if not kind.is_floating_point:
            labels[:, 0].masked_fill_(~masks[:, 0], 255)
            name, more = f"{name} with `ignore_index`", {"ignore_index": 255}
        contenders = {
            "limit": one_read(scores, labels),
            "ours": calibrate(batches_of(scores, labels), **more),
        }
        t, found = timer.race(name, contenders, repeats=5)
        agree(name, found["ours"], result.threshold, 0)
        yield slower(name, t["ours"], "their limit", t["limit"], 10)


def classes(timer: Timer, options: Namespace) -> Iterator[Row]:
    truth = torch.rand(20 * options.images, 700, device=timer.device) < 0.01
    logits = (torch.randn(truth.shape, device=timer.device) + 3 * truth).to(options.dtype)

    def calibrate(**more: Any) -> Callable[[], Any]:
        return lambda: crc.MultilabelPredictor(alpha=0.2, **more).calibrate([(logits, truth)])

    probable = crc.HighProbability(delta=0.1)
    contenders = {
        "pooled": calibrate(),
        "each": calibrate(per_class=True),
        "probable": calibrate(per_class=True, guarantee=probable),
    }
    t, _ = timer.race("per class", contenders, repeats=3)
    pooled = "one threshold for all", t["pooled"]
    yield slower(f"`per_class`, {len(truth):,} × 700", t["each"], *pooled, 3)
    yield slower("the same with `HighProbability`", t["probable"], *pooled, 4)

    shape = (32, 21, options.size, options.size)
    labels = torch.randint(21, (32, 1, *shape[2:]), device=timer.device)
    maps = torch.randn(shape, device=timer.device).scatter_(1, labels, 3.0, reduce="add")
    batches = batches_of(maps.to(options.dtype), labels[:, 0])
    predictor = crc.SegmentationPredictor(multiclass=True)
    result = predictor.calibrate(batches)
    contenders = {
        "softmax": lambda: [x.log_softmax(1).shape for x, _ in batches],
        "evaluate": lambda: predictor.evaluate(batches).risk,
    }
    t, found = timer.race("multiclass", contenders, repeats=5)
    agree("the risk", found["evaluate"], result.empirical_risk, 1e-9)
    yield slower("`evaluate`, 21 classes", t["evaluate"], "one `log_softmax`", t["softmax"], 2.5)


def folders(timer: Timer, options: Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch) if options.data is None else options.data / "polyps"
        places = root / "predictions", root / "masks"
        if options.data is None:
            for place, maps in zip(places, data.maps(None, 200, options.size), strict=True):
                place.mkdir()
                for i, values in enumerate(maps):
                    Image.fromarray((255 * values).byte().numpy()).save(place / f"{i}.png")
        command = ["calibrate", "segmentation", "--alpha", 0.1]
        command += ["--scores", places[0], "--labels", places[1], "--out", Path(scratch, "c.json")]
        contenders = {
            "decode": fresh("-c", _DECODE, *places),
            "ours": fresh("-m", "crc_torch", *command),
        }
        t, _ = timer.race("folders", contenders, repeats=3)
    least = "importing torch and decoding each file once"
    yield slower("`crc-torch calibrate` on folders of PNGs", t["ours"], least, t["decode"], 1.6)
