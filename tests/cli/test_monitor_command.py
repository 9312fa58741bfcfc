"""The nightly job: what it counts, in which order, and what it keeps between runs."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.cli.nights import TASKS, write_night
from tests.forms import SCORE_FORMS, blobs, save_maps
from tests.guarantees.test_monitor import fed


@pytest.fixture
def night(cli, calibrate, tmp_path):
    def files(name, seed, dim=1.0, n=30):
        pairs = dict(
            zip((f"v{seed}{i // 3}_{i}" for i in range(n)), blobs(n, (12, 12), seed), strict=True)
        )
        sides = {
            "s": {k: np.uint8(p * dim * 255) for k, (p, _) in pairs.items()},
            "m": {k: m for k, (_, m) in pairs.items()},
        }
        a, b = (
            save_maps(tmp_path / side / name, maps, SCORE_FORMS["png"])
            for side, maps in sides.items()
        )
        return "--scores", a, "--labels", b

    def run(*arguments, status=0):
        printed = cli(
            "monitor",
            tmp_path / "c.json",
            *arguments,
            "--state",
            tmp_path / "w.json",
            status=status,
        )
        run.state = json.loads((tmp_path / "w.json").read_text())
        return printed

    calibrate("segmentation", *files("held", 0))
    run.files, run.calibrate = (
        files,
        lambda *more: calibrate("segmentation", *files("held", 0), *more),
    )
    return run


def test_a_nightly_job_counts_each_example_once(night, tmp_path):
    night.files("all/monday", 1)
    everything = ("--scores", tmp_path / "s/all", "--labels", tmp_path / "m/all")
    assert "No alarm" in night(*everything, "--alpha", 0.25, "--in-order")
    first = night.state
    assert "30 examples had been counted before" in night(*everything) and night.state == first
    night.files("all/tuesday", 2, dim=0.5)
    printed = night(*everything, "--in-order", status=4)
    assert "Added 30" in printed and "Alarm after 3" in printed and "above 0.25" in printed
    assert night.state["monitor"] == fed(night.state["losses"], alpha=0.25).state_dict()
    assert (tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")
    night(*everything, status=4)


def test_a_failed_night_leaves_the_state(night, tmp_path):
    night(*night.files("a", 1))
    before, broken = night.state, night.files("b", 2)
    assert "alpha = 0.2" in night(*broken, "--alpha", 0.3, status=2)
    (broken[3] / "v29_29.png").write_bytes(b"")
    assert "v29_29" in night(*broken, status=2)
    night.calibrate("--transform", "smooth")
    assert "another calibration" in night(*night.files("c", 3), status=2)
    assert night.state == before


def test_clusters_and_quantiles(night, tmp_path):
    night.calibrate("--clusters", "pattern:(v[0-9]+)_")
    assert "Added 10 clusters" in night(*night.files("a", 1))
    assert (
        "counted in an earlier run" in night(*night.files("b", 1, dim=0.99))
        and night.state["monitor"]["n"] == 10
    )
    (tmp_path / "w.json").unlink()
    night.calibrate("--quantile", 0.75)
    night(*night.files("a", 1))
    assert set(night.state["losses"]) <= {0, 1} and night.state["monitor"]["alpha"] == 0.25


def test_the_version_1_state_still_opens(cli, root, tmp_path):
    samples = root / "tests/samples"
    shutil.copy(samples / "monitor_v1.json", tmp_path / "w.json")
    (tmp_path / "l.csv").write_text("0,0.5,1\n0.9,0.9,0\n0.7,0.1,0\n")
    printed = cli(
        "monitor",
        samples / "monitor_v1_calibration.json",
        "--scores",
        tmp_path / "l.csv",
        "--state",
        tmp_path / "w.json",
    )
    assert (
        "Added 1 examples. 1 examples had been counted before" in printed
        and "all 3 losses is 0.4000" in printed
    )


@pytest.fixture
def watch(cli, tmp_path, monkeypatch):
    """Runs the monitor on c.json, and returns the number of losses that the run added."""
    monkeypatch.setattr("crc_torch.cli.monitor._plot_risk", lambda *_: True)

    def run(*arguments, status=0, state="w.json"):
        run.printed = cli(
            "monitor", tmp_path / "c.json", *arguments, "--state", tmp_path / state, status=status
        )
        if status == 2:
            return None
        run.state = json.loads((tmp_path / state).read_text())
        return int(cli.out.split("Added ")[1].split()[0])

    return run


def votes(seed, n=100):
    """The scores and labels of a ten-neighbour classifier, of which many are equal."""
    rng = np.random.default_rng(seed)
    chance = rng.beta(0.15, 0.15, n)
    shares = rng.binomial(10, chance) / 10
    return pd.DataFrame({"p0": 1 - shares, "p1": shares, "label": 1 * (rng.random(n) < chance)})


@pytest.fixture
def tables(calibrate, tmp_path):
    def save(frame, index=False, ids_in=("p", "y")):
        for name, columns in (("p", ["p0", "p1"]), ("y", ["label"])):
            ids = ["id"] if "id" in frame and name in ids_in else []
            frame[ids + columns].to_csv(tmp_path / f"{name}.csv", index=index)
        return "--scores", tmp_path / "p.csv", "--labels", tmp_path / "y.csv"

    calibrate("classification", *save(votes(0, 1000)), alpha=0.1)
    return save


@pytest.mark.parametrize(
    "ids", ["none", "numeric", "from 0", "index", "shuffled index", "repeated"]
)
def test_equal_values_never_make_a_repeat(watch, tables, ids):
    for day in range(1, 5):
        frame = votes(day)
        if ids == "shuffled index":
            frame = frame.sample(frac=1, random_state=day)
        named = {"numeric": 1000 * day + np.arange(100), "from 0": range(100), "repeated": "x"}
        if ids in named:
            frame["id"] = named[ids]
        files = tables(frame, index="index" in ids, ids_in="p")
        assert watch(*files, "--alpha", 0.3) == 100
    assert watch(*files) == 0


@pytest.mark.parametrize("first", [0, 500])
@pytest.mark.parametrize("ids_in", ["py", "p", "y"])
def test_an_id_with_the_same_content_is_a_repeat(watch, tables, first, ids_in):
    frame = votes(1, 150).assign(id=first + np.arange(150))
    assert watch(*tables(frame[:100], ids_in=ids_in), "--alpha", 0.3) == 100
    assert watch(*tables(frame[50:][::-1], ids_in=ids_in)) == 50
    frame.loc[70, "label"] ^= 1
    assert watch(*tables(frame[60:], ids_in=ids_in)) == 1


def test_without_ids_only_a_whole_earlier_input_is_skipped(watch, tables):
    frame = votes(1, 300)
    assert watch(*tables(frame[:100]), "--alpha", 0.3) == 100
    assert watch(*tables(frame[:180])) == 80
    assert watch(*tables(frame[:100])) == 0
    assert watch(*tables(frame)) == 120
    assert watch(*tables(frame[:99])) == 99
    assert watch(*tables(frame[::-1])) == 300


def test_a_dead_model_is_seen_although_names_and_maps_recur(calibrate, watch, tmp_path):
    maps = {f"{i}": pair for i, pair in enumerate(blobs(12, (12, 12), 0))}

    def save(folder, gain):
        scores = {name: np.uint8(p * gain) for name, (p, _) in maps.items()}
        save_maps(tmp_path / "s" / folder, scores, SCORE_FORMS["png"])
        save_maps(tmp_path / "m" / folder, {k: m for k, (_, m) in maps.items()}, SCORE_FORMS["png"])
        return "--scores", tmp_path / "s", "--labels", tmp_path / "m"

    calibrate("segmentation", *save("held", 255))
    assert watch(*save("held", 255), "--alpha", 0.3) == 12
    assert watch(*save("monday", 1), status=4) == 12
    assert watch(*save("tuesday", 1), status=4) == 12


def test_padding_is_no_part_of_a_text(calibrate, watch, tmp_path):
    rng = np.random.default_rng(0)
    labels = np.ones((60, 9), int)
    labels[:, 5:] = -100

    def save(n, width):
        scores = np.random.default_rng(1).normal(size=(60, 9, 2))
        scores[:, 5:] = rng.normal(size=(60, 4, 2))
        np.savez(tmp_path / "t.npz", scores=scores[:n, :width], labels=labels[:n, :width])
        return "--scores", f"{tmp_path}/t.npz:scores", "--labels", f"{tmp_path}/t.npz:labels"

    calibrate("tokens", *save(60, 9))
    assert watch(*save(40, 6), "--alpha", 0.5) == 40
    assert watch(*save(60, 9)) == 20


def test_padding_is_no_part_of_a_map(calibrate, watch, tmp_path):
    scores, masks = (np.stack(side) for side in zip(*blobs(30, (12, 12), 0), strict=True))

    def save(n, margin):
        padding = ((0, 0), (0, margin), (0, margin))
        np.save(tmp_path / "s.npy", np.pad(scores[:n], padding))
        np.save(tmp_path / "m.npy", np.pad(1 * (masks[:n] > 0), padding, constant_values=255))
        return "--scores", tmp_path / "s.npy", "--labels", tmp_path / "m.npy"

    calibrate("segmentation", *save(30, 1), "--ignore-index", 255)
    assert watch(*save(20, 1), "--alpha", 0.5) == 20
    assert watch(*save(30, 4)) == 10


def test_sorted_files_raise_no_more_false_alarms_than_delta(calibrate, watch, tmp_path):
    """The true risk is exactly the watched one, and each file has all its losses first."""
    np.save(tmp_path / "l.npy", np.zeros((30, 2)))
    calibrate("losses", "--scores", tmp_path / "l.npy", alpha=0.1)
    rng = np.random.default_rng(0)
    files = ("--scores", tmp_path / "l.npy")
    alarms = 0
    for night in range(60):
        losses = np.sort(rng.random(200) < 0.1)[::-1]
        np.save(tmp_path / "l.npy", np.c_[losses, np.zeros(200)])
        try:
            watch(*files, "--seed", night, state=f"{night}.json")
        except AssertionError:
            alarms += (
                json.loads((tmp_path / f"{night}.json").read_text())["monitor"]["alarm_at"] > 0
            )
    assert alarms <= 3

    watch(*files, "--in-order", status=4)
    assert watch.state["losses"] == losses.tolist()
    orders = []
    for state, seed in (("a", 1), ("b", 1), ("c", 2)):
        watch(*files, "--seed", seed, "--alpha", 0.9, state=state)
        orders.append(watch.state["losses"])
    assert orders[0] == orders[1] != orders[2] and sorted(orders[0]) == sorted(orders[2])


def test_a_cluster_in_two_groups_weighs_each_group_alike(calibrate, watch, tmp_path):
    """Each patient has one slice on the left, and three on the right."""
    ids = [f"p{i // 4}_{'left' if i % 4 == 0 else 'right'}_{i}" for i in range(80)]

    def save(left_loss):
        losses = [left_loss if "left" in name else 0.0 for name in ids]
        pd.DataFrame({"id": ids, "l=0": losses, "l=1": 0.0}).to_csv(tmp_path / "l.csv", index=False)
        return "--scores", tmp_path / "l.csv"

    by = ("--clusters", "pattern:(p[0-9]+)_", "--groups", "pattern:_([a-z]+)_")
    calibrate("losses", *save(0.0), *by)
    assert watch(*save(0.3)) == 20 and set(watch.state["losses"]) == {0.15}


EMPTY_RESULTS = [
    ("detection", "none.json", "[]"),
    ("detection", "none.json", "{}"),
    ("detection", "none.json", '{"annotations": []}'),
    ("detection", "none.jsonl", ""),
    ("retrieval", "none.run", ""),
    ("retrieval", "none.tsv", "query\tdocument\tscore\n"),
    ("retrieval", "none.json", "{}"),
    ("qa", "none.json", "[]"),
    ("qa", "none.json", "{}"),
    ("qa", "none.json", json.dumps([{"id": f"q{i}", "hits": []} for i in range(12)])),
    ("qa", "none.json", json.dumps([{"id": f"q{i}", "candidates": None} for i in range(12)])),
]


@pytest.mark.parametrize(("task", "name", "text"), EMPTY_RESULTS)
def test_a_model_that_finds_nothing_has_a_loss(cli, calibrate, watch, tmp_path, task, name, text):
    files = write_night(task, tmp_path)
    calibrate(task, *files, "--pair-by", "name", alpha=0.3)
    (tmp_path / name).write_text(text)
    empty = ("--scores", tmp_path / name, *files[2:])
    assert "risk: 1.000000" in cli("evaluate", tmp_path / "c.json", *empty)
    assert watch(*empty, status=4) == 12


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("task", TASKS)
def test_a_stored_state_resumes_without_counting_again(watch, root, tmp_path, task, version):
    sample = json.loads((root / f"tests/samples/monitor_tasks_v{version}.json").read_text())[task]
    assert sample["state"]["format_version"] == version
    (tmp_path / "c.json").write_text(json.dumps(sample["calibration"]))
    (tmp_path / "w.json").write_text(json.dumps(sample["state"]))
    assert watch(*write_night(task, tmp_path)) == 0
    assert watch(*write_night(task, tmp_path, n=16)) == 4
    assert watch(*write_night(task, tmp_path)) == 0
    assert watch.state["losses"][:12] == sample["state"]["losses"]


@pytest.mark.parametrize("days", [[1], [2], [3], [1, 2, 3]])
def test_old_keys_of_tied_scores_hide_no_new_example(watch, root, tmp_path, days):
    """The sample has counted the days 1 and 2."""
    sample = json.loads((root / "tests/samples/monitor_tasks_v1.json").read_text())["tied"]
    (tmp_path / "c.json").write_text(json.dumps(sample["calibration"]))
    (tmp_path / "w.json").write_text(json.dumps(sample["state"]))
    added = watch(*write_night("tied", tmp_path, n=100, seeds=days))
    # Version 1 had left most of day 2 out, and those rows count once they come with new ones.
    never_counted = 300 - sample["state"]["monitor"]["n"]
    assert added == {(1,): 0, (2,): 0, (3,): 100, (1, 2, 3): never_counted}[tuple(days)]
    assert watch(*write_night("tied", tmp_path, n=100, seeds=[4])) == 100


@pytest.mark.parametrize(
    "damage", [{"runs": []}, {"runs": [7]}, {"seen": "abc"}, {"inputs": []}, {"old_runs": [[1]]}]
)
def test_a_damaged_state_is_refused(calibrate, watch, tmp_path, damage):
    files = write_night("losses", tmp_path)
    calibrate("losses", *files, alpha=0.3)
    watch(*files, "--alpha", 0.9)
    (tmp_path / "w.json").write_text(json.dumps(watch.state | damage))
    watch(*files, status=2)
    assert "damaged" in watch.printed


def test_a_loss_table_takes_no_option_for_reading(calibrate, watch, tmp_path):
    files = write_night("losses", tmp_path)
    calibrate("losses", *files, alpha=0.3)
    watch(*files, "--where", "a=b", status=2)
    assert "no use for the option --where" in watch.printed
