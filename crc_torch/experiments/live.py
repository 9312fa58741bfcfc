"""Running a config's model over a data set in its usual layout, into a cache of stored outputs."""

import hashlib
import inspect
import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import __version__
from ..atomic import replacing
from ..files.dataset import Images
from ..files.formats.images import stem_of
from ..files.formats.text import FileError, listed, naming, warn_ambiguous
from ..files.output import write_json
from ..files.readers.questions import Keys, read_records
from ..files.registry import TASKS
from ..files.request import Request
from ..predictors.base import Predictor
from ..tasks.answers import AnswerSetPredictor
from ..tasks.segmentation import SegmentationPredictor
from ..tensors import to_score_dtype
from .config import Config, Model
from .models import load_model
from .preparation import is_rotated, prepare_image


def cached_outputs(
    config: Config, request: Request, cache: Path, home: Path
) -> tuple[Request, list[str] | None]:
    """``request`` with stored outputs in place of its inputs, and the examples' names.

    The cache's key covers the model's weights and code, its settings and the input files.
    """
    assert config.model is not None
    inputs = Path(request.scores)
    if not inputs.exists():
        raise FileError(f"{inputs}: no such file or folder.")
    images = TASKS[request.task].images(request)
    model, spec = load_model(config.model, config.task, home)
    files = [inputs] if images is None else [inputs / name for name in images.files]
    folder = cache / _key(config, model, spec, files)
    if not folder.exists():
        with replacing(folder) as draft:
            draft.mkdir()
            if images is None:
                _store_answers(model, spec, inputs, draft)
            else:
                _store_scores(config, model, spec, inputs, images, draft)

    if images is None:
        return replace(request, scores=str(folder / "candidates.jsonl"), logits=None), None
    request = replace(request, logits=request.logits is not False)
    if images.labels is None:
        return replace(request, scores=str(folder)), None
    # Labels are cheap to read, so they are written afresh and stay out of the key.
    np.save(folder / "labels.npy", images.labels)
    if images.class_names is not None:
        write_json(folder / "classes.json", images.class_names)
        request = replace(request, classes=str(folder / "classes.json"))
    scores, labels = str(folder / "scores.npy"), str(folder / "labels.npy")
    return replace(request, scores=scores, labels=labels), images.files


def _grouped(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    rest = iter(items)
    return iter(lambda: list(islice(rest, size)), [])


def _outputs(predictor: Predictor, inputs: Iterable[Any]) -> Iterator[Any]:
    """Each batch's outputs, at the size at which the predictor would cut them."""
    for batch in predictor.record((group, None) for group in inputs):
        ((outputs, frame),) = batch.views
        layout = predictor.read_layout(outputs, None, frame, None)
        for doubt in layout.doubts.values():
            warn_ambiguous(doubt)
        yield layout.restore(
            layout.scores(
                to_score_dtype(layout.outputs) if isinstance(outputs, Tensor) else outputs,
                lambda resized: resized,
            )
        )


def _store_scores(
    config: Config, model: nn.Module, spec: Model, folder: Path, images: Images, out: Path
) -> None:
    files, masks = images.files, images.labels is None
    if masks and spec.crop is not None:
        raise ValueError("model.crop would misalign maps and masks. Remove it.")
    options: dict[str, Any] = {
        "select": spec.select,
        "from_logits": config.data.logits is not False,
    }
    geometry: dict[str, Any] = {"multiclass": config.multiclass, "class_axis": config.class_axis}
    geometry["resize"] = spec.resize
    predictor = (
        SegmentationPredictor(model, **options, **geometry)
        if masks
        else Predictor(model, **options)
    )
    if masks and (rotated := [name for name in files if is_rotated(folder / name)]):
        warn_ambiguous(
            f"{listed(rotated, 3)}: turned upright by their EXIF tags. Their masks must show them "
            "upright too."
        )
    # A library's own preparation may keep each image's proportions.
    runs = groupby((prepare_image(folder / name, spec) for name in files), Tensor.size)
    groups = (group for _, run in runs for group in _grouped(run, spec.batch_size))
    batches = _outputs(predictor, map(torch.stack, groups))
    rows: Iterator[np.ndarray] = (row for outputs in batches for row in outputs.numpy())
    if not masks:
        np.save(out / "scores.npy", np.stack(list(rows)))
        return
    for name, scores in zip(files, rows, strict=True):
        path = out / (stem_of(name) + ".npy")
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, scores)


def _store_answers(reader: nn.Module, spec: Model, path: Path, out: Path) -> None:
    """``path`` is DPR retriever output: records of ``question``, ``answers``, ``ctxs``."""
    records = read_records(path)
    if not all({"question", "ctxs"} <= item.keys() for item in records):
        raise FileError(f'{path}: is not DPR retriever output, with "question" and "ctxs".')
    with naming(path):
        golds = [Keys().gold_of(item) for item in records]

    questions = [(item["question"], item["ctxs"][: spec.passages]) for item in records]
    batches = _outputs(AnswerSetPredictor(reader), _grouped(questions, 4))
    found = [[list(answer) for answer in answers] for batch in batches for answers in batch]
    lines = [
        {"question": item["question"], "gold_answers": gold, "candidates": candidates}
        for item, gold, candidates in zip(records, golds, found, strict=True)
    ]
    write_json(out / "candidates.jsonl", lines)


def _key(config: Config, model: nn.Module, spec: Model, files: list[Path]) -> str:
    stamps = [(str(file), (stat := file.stat()).st_size, stat.st_mtime_ns) for file in files]
    made_by = [__version__, str(torch.__version__), config.task, config.multiclass, asdict(spec)]
    made_by.append(config.class_axis)
    digest = hashlib.sha256(json.dumps([made_by, config.data.logits, stamps], default=str).encode())
    for tensor in model.state_dict().values():
        if isinstance(tensor, Tensor):
            digest.update(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes())
    modules = {type(part).__module__ for part in model.modules()} | {spec.name.partition(":")[0]}
    for name in sorted(modules & sys.modules.keys()):
        if source := inspect.getsourcefile(sys.modules[name]):
            digest.update(Path(source).read_bytes())
    return digest.hexdigest()[:20]
