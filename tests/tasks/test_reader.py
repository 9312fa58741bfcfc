"""The spans that an extractive reader proposes."""

import json
import re

import pytest
import torch
import transformers

import crc_torch as crc
from crc_torch.tasks.reader import best_spans
from tests.reference import f1


def test_span_search_matches_a_double_loop(device):
    start, end = torch.randn(2, 5, 40, device=device)
    may_start, may_end = torch.rand(2, 5, 40, device=device) < 0.7
    scores, first, last = best_spans(start, end, may_start, may_end, 6, 15)
    for w in range(5):
        spans = [
            (i, j)
            for i in range(40)
            for j in range(i, min(i + 6, 40))
            if may_start[w, i] & may_end[w, j]
        ]
        spans.sort(key=lambda span: -(start[w, span[0]] + end[w, span[1]]))
        assert list(zip(first[w].tolist(), last[w].tolist(), strict=True)) == spans[:15]
        assert torch.equal(scores[w], start[w, first[w]] + end[w, last[w]])


def test_dpr_spans_come_whole_from_the_passage_alone(tiny_dpr):
    model, tokenizer = tiny_dpr
    reader = crc.ExtractiveReader(model, tokenizer, top_k=1000, max_answer_length=12)
    passages = [{"title": "zz", "text": "Up-to-date maps"}, {"title": "zz zz zz", "text": "Old"}]
    (answers,) = reader(["qq?"], [passages])
    pieces = ["Up", "-", "to", "-", "date", " maps"]
    expected = {"".join(pieces[i:j]).strip() for i in range(6) for j in range(i + 1, 7)} | {"Old"}
    assert {a.text for a in answers} == {
        text for text in expected if len(text.replace(" ", "")) <= 12
    }

    inputs = tokenizer(questions="qq?", titles="zz zz zz", texts="Old", return_tensors="pt")
    output = model.eval()(**inputs)
    score = output.start_logits[0, -3] + output.end_logits[0, -1] + output.relevance_logits[0]
    assert dict(answers)["Old"] == pytest.approx(score.item(), abs=1e-4)


def test_a_long_passage_loses_no_span(tiny_dpr):
    words = [a + b for a in "abcdef" for b in "abcdefghij"]
    reader = crc.ExtractiveReader(*tiny_dpr, top_k=1000, max_answer_length=4, max_length=21)
    (answers,) = reader([("q", [" ".join(words)])])
    pairs = {f"{a} {b}" for a, b in zip(words, words[1:], strict=False)}  # noqa: RUF007
    assert sorted(a.text for a in answers) == sorted({*words, *pairs})
    with pytest.raises(ValueError, match="leaves"):
        reader([("q " * 30, ["a b c"])])
    assert reader([{"question": "q", "passages": []}, {"question": "q", "passages": [""]}]) == [
        [],
        [],
    ]


def test_pretrained_distilbert_on_xquad(data, download):
    name = "distilbert/distilbert-base-cased-distilled-squad"
    model = download(transformers.AutoModelForQuestionAnswering.from_pretrained, name)
    reader = crc.ExtractiveReader(model, download(transformers.AutoTokenizer.from_pretrained, name))
    articles = json.loads((data / "qa/xquad.en.json").read_text(encoding="utf-8"))["data"]
    paragraphs = [article["paragraphs"][0] for article in articles[:30]]
    asked = [(p["qas"][0]["question"], [p["context"]]) for p in paragraphs]
    gold = [[p["qas"][0]["answers"][0]["text"]] for p in paragraphs]

    predictor = crc.AnswerSetPredictor(reader, alpha=0.3)
    result, sets = predictor.calibrate([(asked, gold)]), predictor(asked)
    best = [
        max((f1(a.text, g[0]) for a in answers), default=0)
        for answers, g in zip(sets, gold, strict=True)
    ]
    assert 1 - float(sum(best)) / 30 == pytest.approx(result.empirical_risk)
    assert sum(map(len, sets)) < 90

    filler = re.sub(r"\d", "", " ".join(p["context"] for p in paragraphs[5:15]))
    (answers,) = reader([asked[0][0]], [[f"{filler} {asked[0][1][0]}"]])
    assert len(filler.split()) > 600
    assert gold[0][0] in [answer.text for answer in answers[:3]]


def test_a_dataloader_of_questions_works_or_says_how(tiny_dpr):
    rows = [((f"q {c}", [f"a {c}"]), [c]) for c in "bcde"]
    predictor = crc.AnswerSetPredictor(crc.ExtractiveReader(*tiny_dpr), alpha=0.5)
    loader = torch.utils.data.DataLoader(
        rows, 2, collate_fn=lambda rows: tuple(zip(*rows, strict=True))
    )
    assert predictor.calibrate(loader).floor == 0
    with pytest.raises(ValueError, match="collate_fn"):
        predictor.calibrate(torch.utils.data.DataLoader([(("q", "p"), "p")] * 2, 2))
