"""Distances, ranks and grades on the command line, and reading back what predict writes."""

import json
import unicodedata

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::crc_torch.NearFloorWarning")
RNG = np.random.default_rng(0)
N = 59
# Document 0 is the relevant one. Some queries are far from all documents, and keep nothing.
DISTANCES = (RNG.normal(9, 1, (N, 12)) - 2 * (np.arange(12) == 0)).round(3)
DISTANCES[:3] += 10
RANKS = DISTANCES.argsort(1).argsort(1)
FRAME = pd.DataFrame(
    [(f"q{q}", f"d{d}", DISTANCES[q, d], RANKS[q, d]) for q, d in np.ndindex(DISTANCES.shape)],
    columns=["qid", "docno", "score", "rank"],
)
FORMATS = ["run", "csv", "tsv", "json", "jsonl"]


def limit(values):
    """The lowest limit that misses at most 11 of the 59, as α = 0.2 allows."""
    return np.sort(values[:, 0])[-12]


@pytest.fixture
def files(tmp_path):
    def write(frame, **options):
        frame.to_csv(tmp_path / "run.csv", index=False, **options)
        (tmp_path / "qrels").write_text("".join(f"q{q} 0 d0 1\n" for q in range(N)))
        return "--scores", tmp_path / "run.csv", "--labels", tmp_path / "qrels"

    return write


@pytest.fixture
def evaluate(cli, tmp_path):
    def run(scores, labels=tmp_path / "qrels"):
        cli("evaluate", tmp_path / "c.json", "--scores", scores, "--labels", labels, "--json")
        figures = json.loads(cli.out)
        return figures["risk"], figures["set_size"], figures["n"]

    return run


@pytest.fixture
def predict(cli, tmp_path):
    def run(scores, suffix, status=0):
        out = tmp_path / f"kept.{suffix}"
        cli("predict", tmp_path / "c.json", "--scores", scores, "--out", out, status=status)
        return out

    return run


def expected(values):
    is_kept = values <= limit(values)
    return pytest.approx((1 - is_kept[:, 0].mean(), is_kept.sum(1).mean(), N))


@pytest.mark.parametrize("pairing", [(), ("--pair-by", "name")])
def test_distances_are_written_and_read_back(calibrate, cli, files, evaluate, predict, pairing):
    paths = files(FRAME)
    calibrate("retrieval", *paths)
    assert "pass --lower-is-better" in cli.err
    result = calibrate("retrieval", *paths, "--lower-is-better", *pairing)
    assert result.threshold == limit(DISTANCES) and not cli.err
    assert "the top item alone has a risk of" in cli.out and "(1 item on average)" in cli.out
    for suffix in FORMATS:
        assert evaluate(predict(paths[1], suffix)) == expected(DISTANCES)

    lines = predict(paths[1], "run").read_text().splitlines()
    kept = [float(line.split()[4]) for line in lines if line.startswith("q9 ")]
    assert kept == sorted(DISTANCES[9][DISTANCES[9] <= result.threshold])
    assert any(line.startswith("#") for line in lines) == bool(pairing)


def test_a_reversal_is_noticed_in_either_direction(calibrate, cli, files, evaluate):
    calibrate("retrieval", *files(FRAME), "--lower-is-better")
    negated = files(FRAME.assign(score=-FRAME.score))
    evaluate(negated[1])
    assert "made with --lower-is-better" in cli.err
    calibrate("retrieval", *negated, "--lower-is-better")
    assert "leave out --lower-is-better" in cli.err
    assert calibrate("retrieval", *negated).threshold == -limit(DISTANCES) and not cli.err
    assert "gives ranks" in cli(
        "evaluate", negated[1].with_name("c.json"), *files(FRAME.drop(columns="score")), status=2
    )


def test_a_column_of_ranks(calibrate, cli, files, evaluate, predict):
    ranks = FRAME.drop(columns="score")
    assert calibrate("retrieval", *files(ranks.assign(rank=-ranks["rank"]))).threshold == -limit(
        RANKS
    )
    without_header = files(ranks, header=False, sep="\t")
    assert calibrate("retrieval", *without_header, "--lower-is-better").threshold == limit(RANKS)
    assert calibrate("retrieval", *files(FRAME), "--score-columns", "rank").threshold == limit(
        RANKS
    )

    assert calibrate("retrieval", *files(ranks)).threshold == limit(RANKS)
    assert "lower is better" in cli.out and not cli.err
    with_scores = files(FRAME)[1]
    assert evaluate(with_scores) == expected(RANKS)
    for suffix in FORMATS:
        assert evaluate(predict(with_scores, suffix)) == expected(RANKS)


def test_a_choice_among_columns_is_stored(calibrate, files, evaluate, predict):
    paths = files(FRAME.rename(columns={"score": "l2"}).assign(bm25=1.0))
    assert "Choose one with --score-columns" in calibrate("retrieval", *paths, status=2)
    assert "no column" in calibrate("retrieval", *paths, "--score-columns", "l1", status=2)
    calibrate("retrieval", *paths, "--score-columns", "l2", "--lower-is-better")
    assert evaluate(paths[1]) == evaluate(predict(paths[1], "csv")) == expected(DISTANCES)


@pytest.mark.parametrize("choice", [("--min-relevance", 2), ("--label-map", "1=0")])
def test_graded_qrels(calibrate, cli, files, evaluate, tmp_path, choice):
    paths = (*files(FRAME), "--lower-is-better")
    grades = [f"q{q} 0 d0 {2 + q % 2}\nq{q} 0 d1 1\nq{q} 0 d2 -1\n" for q in range(N)]
    (tmp_path / "qrels").write_text("".join(grades))
    calibrate("retrieval", *paths)
    assert "grades -1, 1, 2, 3" in cli.err and "--min-relevance" in cli.err
    assert "to 3 or less" in calibrate("retrieval", *paths, "--min-relevance", 4, status=2)

    result = calibrate("retrieval", *paths, *choice)
    assert result.threshold == limit(DISTANCES) and not cli.err
    assert evaluate(paths[1]) == expected(DISTANCES) and not cli.err
    cli("monitor", tmp_path / "c.json", *paths[:4], "--state", tmp_path / "state.json")
    assert f"{11 / N:.4f}" in cli.out


def test_odd_ids_are_read_back(calibrate, cli, evaluate, predict, tmp_path):
    ids = ["-1", "=a", "NA", "null", 'a "b", c', "#d", "007", "7", "é", "@e\tf"]
    run = {query: dict.fromkeys(ids, 1.0) | {"x": 0.0, "y": np.inf} for query in ids}
    qrels = {query: {query: 1} for query in ids}
    (tmp_path / "run.json").write_text(json.dumps(run))
    decomposed = unicodedata.normalize("NFD", json.dumps(qrels, ensure_ascii=False))
    (tmp_path / "qrels").write_text(decomposed, "utf-8")
    calibrate("retrieval", "--scores", tmp_path / "run.json", "--labels", tmp_path / "qrels")
    for suffix in FORMATS[1:]:
        assert evaluate(predict(tmp_path / "run.json", suffix)) == (0, 11, 10)
    predict(tmp_path / "run.json", "run", status=2)
    assert "end in .csv or .json" in cli.err


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_run_of_which_nothing_is_kept(calibrate, files, evaluate, predict, suffix):
    calibrate("retrieval", *files(FRAME), "--lower-is-better")
    far = files(FRAME.assign(score=99))[1]
    assert evaluate(predict(far, suffix)) == (1, 0, N)


def test_two_spellings_in_one_file_are_two_documents(calibrate, tmp_path):
    (tmp_path / "run").write_text("".join(f"q{q} 7 2\nq{q} 007 1\n" for q in range(9)))
    (tmp_path / "qrels").write_text("".join(f"q{q} 007 1\n" for q in range(9)))
    paths = ("--scores", tmp_path / "run", "--labels", tmp_path / "qrels")
    assert calibrate("retrieval", *paths).threshold == 1
