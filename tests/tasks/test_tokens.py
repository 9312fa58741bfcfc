"""Tagged tokens, from tensors, files and a live tagger."""

import json

import numpy as np
import pytest
import torch
import transformers

import crc_torch as crc
from tests.reference import cut
from tests.task_cases import TASKS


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


def test_another_background_and_shifted_labels_are_warned_of(texts):
    logits, tags, _, _ = texts
    with pytest.warns(UserWarning, match="background=2"):
        crc.TokenPredictor().calibrate([(logits, tags)])
    with pytest.warns(UserWarning, match="one position late"):
        crc.TokenPredictor(background=2).calibrate([(logits, tags.roll(1, 1))])


@pytest.mark.parametrize(
    ("outputs", "targets", "message"),
    [
        (torch.rand(4, 5, 3), torch.ones(4, 4), "Each token needs a label"),
        (torch.rand(4, 5, 3), torch.full((4, 5), 3), "out of range"),
        (torch.full((4, 5, 3), torch.nan), torch.ones(4, 5), "NaN"),
    ],
)
def test_bad_input_is_named(outputs, targets, message):
    with pytest.raises(ValueError, match=message):
        TASKS["tokens"](1).make().calibrate([(outputs, targets)])


@pytest.mark.parametrize("flat", [False, True])
def test_token_files(cli, calibrate, texts, flat, tmp_path):
    logits, tags, lengths, right = texts
    real, words = (
        torch.arange(11) < lengths[:, None],
        np.char.add("<w>", np.arange(990).astype(str)).reshape(90, 11),
    )
    stored = real.numpy() if flat else slice(None)
    np.savez(
        tmp_path / "d.npz",
        logits=logits.numpy()[stored],
        tags=tags.numpy()[stored],
        words=words[stored],
    )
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
    assert np.array_equal(np.load(tmp_path / "p.npy"), kept[stored])
    written = [
        json.loads(line)["words"] for line in (tmp_path / "p.jsonl").read_text().splitlines()
    ]
    assert written == [row[is_kept].tolist() for row, is_kept in zip(words, kept, strict=True)]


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
                [
                    -100 if w is None or w == word_ids[t - 1] else tags[i][w]
                    for t, w in enumerate(word_ids)
                ]
                for i, word_ids in zip(rows, ids, strict=True)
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
