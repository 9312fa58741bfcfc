"""The alarm: its false alarms, its speed and its state, in Python and as a nightly job."""

import json
import math
import pickle
import shutil

import numpy as np
import pytest

import crc_torch as crc
from tests.forms import SCORE_FORMS, blobs, save_maps


def fed(losses, **options):
    monitor = crc.RiskMonitor(**options)
    monitor.update(losses)
    return monitor


def test_the_evidence_is_the_mean_wealth_over_bets_and_starts():
    losses, alpha = np.random.default_rng(0).random(40) * 0.7, 0.25
    wealth = [
        100 / ((t + 100) * (t + 101)) * np.prod(1 + bet / alpha * (losses[t:] - alpha))
        for bet in (0.05, 0.1, 0.2, 0.4, 0.8)
        for t in range(40)
    ]
    monitor = fed(losses, alpha=alpha, bound=2)
    assert monitor.evidence == pytest.approx(sum(wealth) / 5 + 100 / 140)
    assert (monitor.n, monitor.risk) == (40, pytest.approx(losses.mean()))


@pytest.mark.parametrize(
    "draw", [lambda rng: rng.random(1000) < 0.1, lambda rng: rng.beta(0.3, 2.7, 1000)]
)
def test_false_alarms_at_a_risk_of_exactly_alpha(draw):
    rng = np.random.default_rng(0)
    assert np.mean([fed(draw(rng), alpha=0.1, delta=0.1).alarm for _ in range(200)]) <= 0.1


def test_a_jump_after_a_long_calm_is_seen_soon():
    rng = np.random.default_rng(0)
    runs = [fed(rng.random(2200) < np.repeat([0.05, 0.35], [2000, 200])) for _ in range(100)]
    assert np.mean([m.alarm and m.alarm_at > 2000 for m in runs]) >= 0.95
    starts = [int(str(m).split("losses from ")[1].split()[0]) for m in runs if m.alarm]
    assert abs(np.median(starts) - 2000) < 10


def test_the_alarm_stays_and_nothing_overflows_or_grows():
    monitor = fed([1.0] * 2000)
    size, at = len(pickle.dumps(monitor)), monitor.alarm_at
    assert monitor.update([0.0] * 50_000) and monitor.alarm_at == at
    assert 0 < monitor.evidence < 1 and len(pickle.dumps(monitor)) < size + 30


def test_the_state_resumes_exactly_in_any_batches():
    losses, monitor = np.random.default_rng(0).random(60) * 0.4, crc.RiskMonitor()
    for part in np.array_split(losses, 7):
        state, monitor = (
            json.loads(json.dumps(monitor.state_dict(), allow_nan=False)),
            crc.RiskMonitor(),
        )
        monitor.load_state_dict(state)
        monitor.update(np.r_[math.nan, part])
    assert monitor.state_dict() == fed(losses).state_dict() and monitor.alarm
    for bad, message in (
        ({"alpha": 0.2}, "alpha = 0.2"),
        ({"bets": []}, "damaged"),
        ({"format_version": 2}, "newer"),
    ):
        with pytest.raises(ValueError, match=message):
            monitor.load_state_dict(state | bad)


@pytest.mark.parametrize("bad", [[0.5, 1.1], [0.5, -0.1], [math.inf], [[0.1, 0.2]]])
def test_a_bad_loss_adds_nothing(bad):
    monitor = fed([0.2])
    with pytest.raises(ValueError, match="losses"):
        monitor.update(bad)
    assert monitor.state_dict() == fed([0.2]).state_dict()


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
    monday = night.files("all/monday", 1)
    assert "No alarm" in night(*monday, "--alpha", 0.25)
    first = night.state
    assert "30 examples had been counted before" in night(*monday) and night.state == first
    night.files("all/tuesday", 2, dim=0.5)
    printed = night("--scores", tmp_path / "s/all", "--labels", tmp_path / "m/all", status=4)
    assert "Added 30" in printed and "Alarm at loss 3" in printed and "above 0.25" in printed
    assert night.state["monitor"] == fed(night.state["losses"], alpha=0.25).state_dict()
    assert (tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")
    night(*monday, status=4)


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


def test_rows_with_no_names_are_known_by_their_content(cli, calibrate, tmp_path):
    losses = np.random.default_rng(0).random((40, 1)) * [0.3, 0.2, 0]
    losses[1] = losses[0]

    def run(rows):
        np.save(tmp_path / "new.npy", losses[rows])
        return cli(
            "monitor",
            tmp_path / "c.json",
            "--scores",
            tmp_path / "new.npy",
            "--state",
            tmp_path / "w.json",
        )

    np.save(tmp_path / "l.npy", losses)
    calibrate("losses", "--scores", tmp_path / "l.npy")
    assert "Added 20" in run(slice(20)) and "Added 10" in run(slice(20, 30))
    assert "Added 10" in run(slice(None, None, -1))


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
        and "all 3 is 0.4000" in printed
    )
