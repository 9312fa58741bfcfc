"""Config files: their errors, the stored ones, and the paper's with tiny models."""

import json
import math
import re

import numpy as np
import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
import transformers
from PIL import Image

import crc_torch as crc
from crc_torch.experiments import run_trials
from crc_torch.experiments.config import read_config


@pytest.fixture
def run(cli, tmp_path):
    """Run a config's file or text, and return its results or the message of a refusal."""

    def run_config(config, data=tmp_path, status=0):
        if isinstance(config, str):
            (tmp_path / "config.toml").write_text(config, "utf-8-sig", newline="\r\n")
            config = tmp_path / "config.toml"
        printed = cli("run", config, "--data", data, "--out", tmp_path / "out", status=status)
        return printed if status else json.loads((tmp_path / "out/results.json").read_text("utf-8"))

    return run_config


@pytest.mark.parametrize(
    "name",
    [
        "polyps_pranet",
        "polyps_pranet_smoothed",
        "coco_tresnet",
        "imagenet_resnet50",
        "imagenet_resnet50_per_leaf",
        "xquad_reader",
        "xquad_reader_distinct",
        "polyps_pranet_learned",
        "lgg_patients",
        "hippocampus",
        "imagenet_classes",
        "wikigold_ner",
        "scifact_bm25",
        "voc_yolov3",
    ],
)
def test_stored_configs_keep_their_guarantee(run, root, data, name):
    results = run(root / f"configs/{name}.toml", data)
    error = results["risk_std"] / math.sqrt(results["trials"])
    assert 0.85 * results["alpha"] < results["risk_mean"] <= results["alpha"] + 3 * error
    if name == "coco_tresnet":
        assert results["risk_mean"] == pytest.approx(0.0996, abs=0.001)
    size_limits = {
        "imagenet_resnet50_per_leaf": 10,
        "xquad_reader_distinct": 4.7,
        "polyps_pranet_learned": 0.145,
    }
    assert results["set_size_mean"] <= size_limits.get(name, math.inf)
    if name.startswith("polyps"):
        assert results["set_size_mean"] < 0.3
        assert len(results["groups"]) == 4


def test_the_version_1_sample_still_opens(root):
    config = read_config(root / "tests/samples/config_v1.toml")
    assert (config.alpha, config.model.select, config.transform["sigma"]) == (0.1, -1, 6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alpha", "alhpa", "Did you mean 'alpha'"),
        ("scores", "score", "Did you mean 'data.scores'"),
        ("[data]", "[data]\nseed = 1", "Did you mean 'seed'"),
        ("alpha = 0.1", "", "'alpha' is missing"),
        ("0.1", '"0.1"', "must be of type float"),
        ("version = 1", "version = 2", "newer"),
        ("scores", "inputs", "[model]"),
        ("[data]", "[data", "line"),
    ],
)
def test_bad_configs_are_explained(run, root, old, new, message):
    assert message in run(
        (root / "configs/xquad_reader.toml").read_text().replace(old, new), status=2
    )


def paper_config(root, name, /, **changes):
    """One of the paper's configs, scaled down."""
    text = (root / f"configs/{name}.toml").read_text("utf-8")
    changes = {"n_calibration": 8, "alpha": 0.3} | changes
    lines = [
        line
        for line in text.splitlines()
        if line.partition(" = ")[0] not in changes or "=" not in line
    ]
    top = [f"{key} = {json.dumps(changes.pop(key))}" for key in ("n_calibration", "alpha")]
    return "\n".join([*top, "trials = 20", *lines, *(f"{k} = {v}" for k, v in changes.items())])


def save_photos(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(torch.randint(256, (32, 32, 3), dtype=torch.uint8).numpy()).save(
            folder / name
        )


PRANET = """
from torch import nn

class Net(nn.Conv2d):
    def forward(self, x):
        with open(__file__ + ".calls", "a") as log:
            log.write("x")
        return x, x, x, super().forward(x)

def build():
    return Net(3, 1, 2, stride=2)
"""


def test_own_model_on_image_and_mask_folders_with_a_cache(run, root, tmp_path):
    names, masks = [f"a/{i:02}.png" for i in range(12)], torch.rand(12, 32, 32) < 0.3
    save_photos(tmp_path / "polyps/images", names)
    (tmp_path / "polyps/masks/a").mkdir(parents=True)
    for name, mask in zip(names, masks, strict=True):
        Image.fromarray(mask.numpy()).save(tmp_path / "polyps/masks" / name)
    (tmp_path / "my_pranet.py").write_text(PRANET)
    config, model = (
        paper_config(root, "paper_pranet", image_size=32),
        torch.nn.Conv2d(3, 1, 2, stride=2),
    )
    torch.save(model.state_dict(), tmp_path / "PraNet-19.pth")

    pixels = torch.tensor(
        np.stack([Image.open(tmp_path / "polyps/images" / name) for name in names])
    )
    images = torchvision.transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])(
        pixels.permute(0, 3, 1, 2) / 255
    )
    expected = run_trials(
        crc.SegmentationPredictor(model, alpha=0.3), [(images, masks)], n_calibration=8, trials=20
    )
    assert run(config)["risk_mean"] == pytest.approx(expected.risk_mean, abs=1e-3)

    def calls():
        run(config)
        return len((tmp_path / "my_pranet.py.calls").read_text())

    assert calls() == 1
    torch.save(torch.nn.Conv2d(3, 1, 2).state_dict(), tmp_path / "PraNet-19.pth")
    assert calls() == 2
    save_photos(tmp_path / "polyps/images", names[:1])
    assert calls() == 3


def cached_scores_and_labels(tmp_path):
    (scores,) = tmp_path.glob("out/cache/*/scores.npy")
    return np.load(scores), np.load(scores.with_name("labels.npy"))


def as_published(key):
    """TResNet's authors number the layers that timm names."""
    return re.sub(
        r"(conv\d|downsample\.\d)\.(conv|bn)", lambda m: f"{m[1]}.{int(m[2] == 'bn')}", key
    )


@pytest.mark.parametrize("rename", [str, as_published])
def test_timm_on_coco_annotations(run, root, rename, tmp_path):
    save_photos(tmp_path / "coco/val2017", [f"{i}.jpg" for i in range(12)])
    coco = {
        "images": [{"id": 100 + i, "file_name": f"{i}.jpg"} for i in range(12)],
        "categories": [{"id": key, "name": f"thing {key}"} for key in (9, 2, 5)],
        "annotations": [{"image_id": 100 + i, "category_id": (2, 5, 9)[i % 3]} for i in range(11)],
    }
    (tmp_path / "coco/annotations").mkdir()
    (tmp_path / "coco/annotations/instances_val2017.json").write_text(json.dumps(coco))
    state = timm.create_model("tresnet_m", num_classes=3).state_dict()
    torch.save(
        {"model": {rename(k): v for k, v in state.items()}}, tmp_path / "tresnet_xl_coco.pth"
    )
    results = run(
        paper_config(
            root, "paper_tresnet", name='"tresnet_m"', arguments="{num_classes = 3}", image_size=32
        )
    )
    assert (results["n_test"], results["n_skipped"]) == (3, 1)
    assert np.array_equal(
        cached_scores_and_labels(tmp_path)[1][:11], F.one_hot(torch.arange(11) % 3)
    )
    assert "thing 9" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize("source", ["torchvision", "transformers"])
def test_classifiers_on_imagenet_folders(run, root, source, tmp_path):
    folder = tmp_path / "imagenet"
    save_photos(folder / "val", [f"{c}/{i}.JPEG" for c in ("n1", "n2") for i in range(6)])
    (folder / "synset_words.txt").write_text("n2 two\nn1 one\n")
    (folder / "wordnet_hierarchy.json").write_text(
        json.dumps({"id": "r", "children": [{"id": "n1"}, {"id": "n2"}]})
    )
    changes = {"name": '"resnet18"', "arguments": "{num_classes = 2}", "weights": '"w.pt"'}
    torch.save(torchvision.models.resnet18(num_classes=2).state_dict(), tmp_path / "w.pt")
    if source == "transformers":
        config = transformers.ResNetConfig(num_labels=2, depths=[1], hidden_sizes=[16])
        transformers.ResNetForImageClassification(config).save_pretrained(tmp_path / "hf")
        changes = {"name": '"hf"', "arguments": "{}"}
    assert (
        run(paper_config(root, "paper_resnet152", source=f'"{source}"', image_size=32, **changes))[
            "n_test"
        ]
        == 4
    )
    scores, labels = cached_scores_and_labels(tmp_path)
    assert (scores.shape, labels.tolist()) == ((12, 2), [1] * 6 + [0] * 6)


def test_dpr_on_retriever_output(run, root, tiny_dpr, tmp_path):
    for part in tiny_dpr:
        part.save_pretrained(tmp_path / "dpr")
    passages = [
        {"title": "t", "text": text, "score": "81.5"} for text in ("red fox", "an owl", "unread")
    ]
    (tmp_path / "nq").mkdir()
    records = [
        {"question": "who " * i + "?", "answers": ["owl"], "ctxs": passages} for i in range(12)
    ]
    (tmp_path / "nq/test.json").write_text(json.dumps(records))
    assert run(paper_config(root, "paper_dpr", name='"dpr"', passages=2))["risk_mean"] < 0.45
    (lines,) = tmp_path.glob("out/cache/*/candidates.jsonl")
    texts = {text for text, _ in json.loads(lines.read_text().splitlines()[0])["candidates"]}
    assert texts == {"red", "fox", "red fox", "an", "owl", "an owl"}
