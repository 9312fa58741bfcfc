"""Sets of classes, and tagged tokens."""

import json
import math

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers

import crc_torch as crc
from tests.reference import cut
from tests.task_cases import TASKS


@pytest.mark.parametrize("n", [9, 19, 109, 200])
def test_classification_is_split_conformal_prediction(n):
    task = TASKS["classification"](n)
    own = task.outputs.softmax(1).gather(1, task.targets[:, None]).flatten()
    rank = math.ceil((n + 1) * 9 / 10)
    assert (
        task.make().calibrate(task.batches(50)).threshold
        == own.sort(descending=True).values[rank - 1]
    )


def test_each_class_gets_its_own_coverage():
    task = TASKS["classification"](300)
    labels, predictor = task.targets.clamp(max=4), task.make(alpha=0.2, per_class=True)
    with pytest.warns(crc.InfeasibleWarning, match="class 5"):
        result = predictor.calibrate([(task.outputs, labels)])
    p = task.outputs.softmax(1)
    assert [x.threshold for x in result.parts[:5]] == [
        cut(list(p[labels == k, k, None].numpy())) for k in range(5)
    ]
    assert predictor(task.outputs)[:, 5].all()
    assert predictor.evaluate([(task.outputs, labels)]).risk <= 0.2


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_one_binary_logit_gives_sets_of_two_classes(shape, cli, calibrate, tmp_path):
    labels = torch.rand(100) < 0.4
    logits = torch.randn(100) + 2 * labels - 1
    both, one = (crc.ClassificationPredictor(alpha=0.2) for _ in range(2))
    right = both.calibrate(
        [(pairs := torch.stack([0 * logits, logits], 1), labels.long())]
    ).threshold
    assert one.calibrate([(logits.view(shape), labels)]).threshold == pytest.approx(right)
    assert one(logits.view(shape)).equal(both(pairs))
    (tmp_path / "s.csv").write_text("\n".join(["p", *map(str, logits.sigmoid().tolist())]))
    np.save(tmp_path / "y.npy", labels.view(shape))
    files = ("--scores", tmp_path / "s.csv", "--labels", tmp_path / "y.npy")
    assert calibrate("classification", *files).threshold == pytest.approx(right)
    cli("predict", tmp_path / "c.json", *files[:2], "--out", tmp_path / "p.npy")
    assert np.array_equal(np.load(tmp_path / "p.npy"), both(pairs))


def test_classes_by_name_in_tables(cli, calibrate, tmp_path):
    task, names = TASKS["classification"](60), list("abcdef")
    rows = [[f"x{i}", *map(repr, row)] for i, row in enumerate(task.outputs.tolist())]
    (tmp_path / "s.csv").write_text("\n".join(map(",".join, [["id", *names], *rows])))
    (tmp_path / "y.csv").write_text(
        "\n".join(["id,label", *[f"x{i},{names[y]}" for i, y in enumerate(task.targets)][::-1]])
    )
    files, predictor = (
        ("--scores", tmp_path / "s.csv", "--labels", tmp_path / "y.csv"),
        task.make(alpha=0.2),
    )
    assert calibrate("classification", *files).threshold == pytest.approx(
        predictor.calibrate(task.batches()).threshold
    )
    cli("predict", tmp_path / "c.json", *files[:2], "--out", tmp_path / "p.json")
    written = [set(r["labels"]) for r in json.loads((tmp_path / "p.json").read_text())]
    assert written == [{names[k] for k in kept} for kept in task.members(predictor(task.outputs))]


@pytest.mark.filterwarnings("ignore:The scores and labels may not")
@pytest.mark.parametrize(
    "build",
    [
        lambda: timm.create_model("test_resnet", num_classes=4),
        lambda: torchvision.models.squeezenet1_1(num_classes=4),
        lambda: transformers.ResNetForImageClassification(
            transformers.ResNetConfig(depths=[1], hidden_sizes=[8], num_labels=4)
        ),
    ],
)
def test_classifiers_as_they_come(build):
    model, images, labels = build().train(), torch.randn(20, 3, 32, 32), torch.arange(20) % 4
    predictor = crc.ClassificationPredictor(model, alpha=0.3)
    result = predictor.calibrate([{"pixel_values": images, "labels": labels}])
    assert 1 - predictor(images)[range(20), labels].double().mean() == pytest.approx(
        result.empirical_risk
    )


@pytest.mark.parametrize(
    ("name", "outputs", "targets", "message"),
    [
        ("classification", torch.rand(4, 3), torch.eye(4)[:, :3], "argmax"),
        ("classification", torch.rand(4, 3), torch.arange(4), "out of range"),
        ("classification", torch.rand(4, 3, 2), torch.zeros(4), r"\(N, K\)"),
        ("tokens", torch.rand(4, 5, 3), torch.ones(4, 4), "Each token needs a label"),
        ("tokens", torch.rand(4, 5, 3), torch.full((4, 5), 3), "out of range"),
        ("tokens", torch.full((4, 5, 3), torch.nan), torch.ones(4, 5), "NaN"),
    ],
)
def test_bad_input_is_named(name, outputs, targets, message):
    with pytest.raises(ValueError, match=message):
        TASKS[name](1).make().calibrate([(outputs, targets)])


@pytest.fixture
def texts():
    """Padded logits and tags, whose O is class 2; the lengths; and the threshold."""
    lengths = torch.randint(1, 12, (90,))
    tags = torch.randint(2, (90, 11)).where(torch.rand(90, 11) < 0.25, 2)
    logits = torch.randn(90, 11, 3) + 3 * torch.eye(3)[tags]
    tags[(torch.arange(11) >= lengths[:, None]) | (torch.rand(90, 11) < 0.1)] = -100
    tagged = 1 - logits.double().softmax(2)[..., 2]
    right = cut([p[(y >= 0) & (y != 2)].numpy() for p, y in zip(tagged, tags, strict=True)])
    return logits, tags, lengths, pytest.approx(right)


def test_padding_changes_nothing_and_is_never_kept(texts):
    logits, tags, lengths, right = texts
    predictor = crc.TokenPredictor(lambda x, attention_mask=None: x, alpha=0.2, background=2)
    each = [(x[None, :n], y[None, :n]) for x, y, n in zip(logits, tags, lengths, strict=True)]
    assert (
        predictor.calibrate([(logits, tags)]).threshold
        == predictor.calibrate(each).threshold
        == right
    )
    assert predictor.evaluate(each) == predictor.evaluate([(logits, tags)])
    real = torch.arange(11) < lengths[:, None]
    assert predictor(logits, attention_mask=real.long()).equal(predictor(logits) & real)
    assert predictor({"x": logits, "attention_mask": real}).equal(predictor(logits) & real)


def test_another_background_and_shifted_labels_are_doubted(texts):
    logits, tags, _, _ = texts
    with pytest.warns(UserWarning, match="background=2"):
        crc.TokenPredictor().calibrate([(logits, tags)])
    with pytest.warns(UserWarning, match="one position late"):
        crc.TokenPredictor(background=2).calibrate([(logits, tags.roll(1, 1))])


@pytest.mark.parametrize("flat", [False, True])
def test_token_files(cli, calibrate, texts, flat, tmp_path):
    logits, tags, lengths, right = texts
    real, words = (
        torch.arange(11) < lengths[:, None],
        np.char.add("<w>", np.arange(990).astype(str)).reshape(90, 11),
    )
    at = real.numpy() if flat else slice(None)
    np.savez(tmp_path / "d.npz", logits=logits.numpy()[at], tags=tags.numpy()[at], words=words[at])
    (tmp_path / "n.txt").write_text("\n".join(map(str, lengths.tolist())))
    scores, more = ("--scores", f"{tmp_path}/d.npz:logits"), ("--lengths", tmp_path / "n.txt")
    given = ("tokens", *scores, "--labels", f"{tmp_path}/d.npz:tags", "--background", 2)
    if flat:
        assert "--lengths" in calibrate(*given, status=2)
    else:
        assert calibrate(*given).threshold == right
    result = calibrate(*given, *more, "--report", tmp_path / "out")
    assert result.threshold == right and "&lt;w&gt;" in (tmp_path / "out/report.html").read_text(
        "utf-8"
    )
    predictor = crc.TokenPredictor(alpha=0.2, background=2)
    predictor.calibration = result
    for out in ("p.npy", "p.jsonl"):
        cli("predict", tmp_path / "c.json", *scores, *more, "--out", tmp_path / out)
    kept = (predictor(logits) & real).numpy()
    assert np.array_equal(np.load(tmp_path / "p.npy"), kept[at])
    written = [
        json.loads(line)["words"] for line in (tmp_path / "p.jsonl").read_text().splitlines()
    ]
    assert written == [row[some].tolist() for row, some in zip(words, kept, strict=True)]


def test_a_tagger_live_on_wikigold(data, download):
    name, stored = "dslim/bert-base-NER", np.load(data / "wikigold/logits.npz")
    model = download(transformers.AutoModelForTokenClassification.from_pretrained, name)
    tokenizer = download(transformers.AutoTokenizer.from_pretrained, name)
    ends = stored["lengths"].cumsum()[:48]
    words, tags, logits = (
        np.split(stored[key], ends)[:48] for key in ("words", "labels", "logits")
    )

    def batch(rows):
        encoded = tokenizer(
            [words[i].tolist() for i in rows],
            is_split_into_words=True,
            padding=True,
            return_tensors="pt",
        )
        ids = [encoded.word_ids(k) for k in range(len(rows))]
        encoded["labels"] = torch.tensor(
            [
                [-100 if w is None or w == own[t - 1] else tags[i][w] for t, w in enumerate(own)]
                for i, own in zip(rows, ids, strict=True)
            ]
        )
        return encoded

    live = crc.TokenPredictor(model, alpha=0.2).calibrate(
        batch(range(i, i + 16)) for i in (0, 16, 32)
    )
    saved = crc.TokenPredictor(alpha=0.2).calibrate(
        (x[None], y[None]) for x, y in zip(logits, tags, strict=True)
    )
    assert (live.n, live.threshold) == (saved.n, pytest.approx(saved.threshold, abs=0.01))
