"""Clusters, groups, background and objects on the command line and in configs."""

import json

import numpy as np
import pytest
import torch
from PIL import Image

import crc_torch as crc
from crc_torch.experiments import run_trials

N = 48
SITES = ["Köln", "Oslo, north"] * (N // 2)
PATIENTS = [f"p{i % 24}" for i in range(N)]
NAMES = [
    f"{site}/{patient}_{i}.png"
    for i, (site, patient) in enumerate(zip(SITES, PATIENTS, strict=True))
]
# Files are read in the order of their names.
ORDER = sorted(range(N), key=NAMES.__getitem__)


@pytest.fixture
def maps(tmp_path, monkeypatch):
    """Write folders of maps, masks and photos, and return the scores and masks as arrays."""
    monkeypatch.chdir(tmp_path)
    truth = (torch.rand(N, 8, 8) < 0.3).numpy()
    scores = (np.random.default_rng(0).random(truth.shape) * (120 + 130 * truth)).astype(np.uint8)
    for folder, values in (("maps", scores), ("masks", truth), ("photos", 255 - scores)):
        for name, image in zip(NAMES, values, strict=True):
            (tmp_path / folder / name).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(tmp_path / folder / name)
    return scores / np.float32(255), truth


def calibrated_in_python(maps, **ids):
    predictor = crc.SegmentationPredictor(alpha=0.2, from_logits=False)
    predictor.update(*maps, **ids)
    predictor.compute()
    return predictor


FILES = ("segmentation", "--scores", "maps", "--labels", "masks")
IN_ORDER = [PATIENTS[i] for i in ORDER]
ROWS = list(zip(NAMES, PATIENTS, SITES, strict=True))
SOURCES = {
    "pattern:/(p[0-9]+)_": None,
    "ids.txt": "\r\n".join(IN_ORDER) + "\r\n",
    "headed.csv": "\n".join(["Patient ID", *IN_ORDER]),
    "named.tsv": "\n".join(f"{name}\t{patient}" for name, patient, _ in ROWS),
    "stems.txt": "\n".join(f"{name.split('/')[1][:-4]} {patient}" for name, patient, _ in ROWS),
    "wide.csv": "Export;;\nsite;file;subject\n" + "\n".join(f"{s};{n};{p}" for n, p, s in ROWS),
    "chosen.csv:who": "file,who,where\nextra.png,x,y\n"
    + "\n".join(f'"{n}",{p},"{s}"' for n, p, s in ROWS),
    "ids.npz:patient": None,
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_of_ids_gives_the_same_clusters(source, maps, calibrate, cli, tmp_path):
    np.savez("ids.npz", patient=np.array(IN_ORDER, "S"), other=[1])
    if SOURCES[source]:
        (tmp_path / source.split(":")[0]).write_text(SOURCES[source], "utf-8")
    result = calibrate(*FILES, "--clusters", source)
    python = calibrated_in_python(maps, clusters=PATIENTS).calibration
    assert (result.threshold, result.n) == (python.threshold, 24)
    assert result.empirical_risk == pytest.approx(python.empirical_risk)
    assert "warning" not in calibrate.printed
    # A pattern is stored with the calibration, and a file of ids must be given again.
    again = [] if source.startswith("pattern") else ["--clusters", source]
    figures = json.loads(cli("evaluate", "c.json", *FILES[1:], *again, "--json"))
    assert (figures["n"], figures["risk"]) == (24, pytest.approx(result.empirical_risk))
    assert figures["names"] == sorted(NAMES) and figures["interval"][0] < figures["risk"]
    assert ("--clusters" in cli("evaluate", "c.json", *FILES[1:])) == bool(again)


@pytest.mark.parametrize(
    ("source", "text", "message"),
    [
        (
            "a.txt",
            "\n".join(IN_ORDER[:-1]),
            f"47 cluster ids for 48 examples: example 47 ({sorted(NAMES)[-1]})",
        ),
        ("a.txt", "\n".join([*IN_ORDER, "p1"]), "49 cluster ids"),
        ("a.txt", "\n".join(["patient", *IN_ORDER[1:]]), "47 cluster ids"),
        (
            "a.txt",
            "\n".join([*IN_ORDER[:3], "", *IN_ORDER[4:]]),
            f"line 4 is blank, so example {sorted(NAMES)[3]}",
        ),
        ("a.txt", "\n".join(["p0", "NA", *IN_ORDER[2:]]), f"{sorted(NAMES)[1]}) is missing"),
        ("a.tsv", "\n".join(f"{n}\t{p}" for n, p, _ in ROWS[1:]), f"{NAMES[0]} has no row"),
        ("a.tsv", "\n".join(f"{n}\t{p}" for n, p, _ in [*ROWS, (NAMES[2], "x", 0)]), "several ids"),
        ("a.tsv", "file\ta\tb\n" + "\n".join("\t".join(row) for row in ROWS), "a.tsv:COLUMN"),
        ("pattern:(p1)_", None, "does not match"),
        ("pattern:p1", None, "brackets"),
        ("pattern:(", None, "regular expression"),
        ("absent.txt", None, "no such file"),
    ],
)
def test_bad_ids_are_explained(source, text, message, maps, calibrate, tmp_path):
    if text:
        (tmp_path / source).write_text(text, "utf-8")
    assert message in calibrate(*FILES, "--clusters", source, status=2)


def group_figures(calibration):
    return [(name, group.threshold, group.n) for name, group in calibration.groups.items()]


def test_groups_are_calibrated_predicted_and_evaluated_apart(maps, calibrate, cli, tmp_path):
    python = calibrated_in_python(maps, clusters=PATIENTS, groups=SITES)
    result = calibrate(*FILES, "--groups", "folder", "--clusters", "pattern:/(p[0-9]+)_")
    assert group_figures(result) == group_figures(python.calibration)
    cli("predict", "c.json", "--scores", "maps", "--out", "all")
    cli("predict", "c.json", "--scores", "maps/Köln", "--groups", "all:Köln", "--out", "one")
    sets = python(maps[0], groups=SITES)
    for path, i in ((f"all/{NAMES[1]}", 1), (f"all/{NAMES[2]}", 2), ("one/p2_2.png", 2)):
        assert np.array_equal(np.array(Image.open(path)) > 0, sets[i])
    assert "Oslo, north" in cli("evaluate", "c.json", *FILES[1:])
    unseen = ("predict", "c.json", "--scores", "maps", "--groups", "all:Bern", "--out", "no")
    assert "never seen" in cli(*unseen, status=2) and not (tmp_path / "no").exists()

    (tmp_path / "sites.txt").write_text("\n".join(["few"] * 2 + ["many"] * 46))
    calibrate(*FILES, "--groups", "sites.txt", status=3)
    assert "For group few" in calibrate.printed and "at least n = 4" in calibrate.printed
    assert "--groups all:few" in cli(
        "predict", "c.json", "--scores", "maps", "--out", "x", status=2
    )
    assert "overwrite" in cli(
        "calibrate", *FILES, "--groups", "sites.txt", "--alpha", 0.2, "--out", "sites.txt", status=2
    )


def test_tables_of_scores_and_of_losses_take_ids(calibrate, cli, tmp_path):
    scores = torch.rand(N, 5)
    truth = torch.ones(N, 5)
    lambdas = np.linspace(0, 1, 101)
    table = crc.losses.false_negative_table(scores, truth, lambdas)
    np.savez(
        tmp_path / "d.npz", s=scores, y=truth, t=table, p=np.arange(N) % 24, g=np.arange(N) % 2
    )
    archive = f"{tmp_path}/d.npz"
    ids = ("--clusters", f"{archive}:p", "--groups", f"{archive}:g")
    labels = calibrate(
        "multilabel", "--scores", f"{archive}:s", "--labels", f"{archive}:y", "--grid", 101, *ids
    )
    cli(
        "predict",
        tmp_path / "c.json",
        "--scores",
        f"{archive}:s",
        *ids[2:],
        "--out",
        tmp_path / "p.npy",
    )
    thresholds = torch.tensor([labels.groups[i % 2].threshold for i in range(N)])
    assert np.array_equal(np.load(tmp_path / "p.npy"), scores >= thresholds[:, None])
    losses = calibrate("losses", "--scores", f"{archive}:t", *ids)
    for g in (0, 1):
        alone = crc.calibrate(table[g::2], lambdas, alpha=0.2, clusters=np.arange(24) % 12)
        assert losses.groups[g].lambda_hat == labels.groups[g].lambda_hat == alone.lambda_hat
    figures = json.loads(
        cli("evaluate", tmp_path / "c.json", "--scores", f"{archive}:t", *ids, "--json")
    )
    assert "--clusters" in cli(
        "evaluate", tmp_path / "c.json", "--scores", f"{archive}:t", *ids[2:]
    )
    assert (figures["risk"], figures["set_size"]) == (pytest.approx(losses.empirical_risk), None)


def test_one_command_leads_from_two_folders_to_a_page(maps, calibrate, tmp_path):
    flags = ("--clusters", "pattern:/(p[0-9]+)_", "--report", "page", "--images", "photos")
    calibrate(*FILES, *flags, "--quantile", 0.7, alpha=0.4)
    page, results = (
        (tmp_path / "page" / name).read_text("utf-8") for name in ("report.html", "results.json")
    )
    assert "18 clusters to calibrate" in page and "70% of cases" in page and "Köln/p" in page
    assert json.loads(results)["guarantee"] == {"rule": "quantile", "beta": 0.7}
    assert "--per-class" in calibrate(*FILES, *flags, "--per-class", status=2)


def test_configs_take_clusters_groups_and_objects(maps, cli, tmp_path):
    def run(settings):
        (tmp_path / "c.toml").write_text(
            f'task = "segmentation"\nalpha = 0.3\nn_calibration = 18\ntrials = 20\n'
            f"{settings}\n[data]\n"
            'scores = "maps"\nlabels = "masks"\ngroups = "folder"\nclusters = "pattern:/(p[0-9]+)_"'
        )
        cli("run", "c.toml", "--data", tmp_path, "--out", "out")
        return json.loads((tmp_path / "out/results.json").read_text("utf-8"))

    pooled = run("object_coverage = 0.5")
    by_group = run("per_group = true\ndelta = 0.3")
    assert (pooled["n_test"], pooled["per_group"], by_group["per_group"]) == (6, False, True)
    assert pooled["left_out"].keys() == by_group["groups"].keys() == set(SITES)
    predictor = crc.SegmentationPredictor(alpha=0.3, from_logits=False, object_coverage=0.5)
    python = run_trials(predictor, [maps], n_calibration=18, trials=20, clusters=PATIENTS)
    assert pooled["risk_mean"] == pytest.approx(python.risk_mean)


def test_one_hot_masks_with_a_background_give_the_threshold_of_class_indices(calibrate, tmp_path):
    labels = torch.randint(3, (30, 6, 8))
    scores = torch.rand(30, 3, 6, 8)
    one_hot = torch.nn.functional.one_hot(labels).movedim(-1, 1)
    np.savez(tmp_path / "d.npz", s=scores, y=labels, h=one_hot)
    archive = f"{tmp_path}/d.npz"
    flags = ("segmentation", "--scores", f"{archive}:s", "--background", 0, "--labels")
    assert (
        calibrate(*flags, f"{archive}:h").threshold
        == calibrate(*flags, f"{archive}:y", "--multiclass").threshold
    )


def test_a_list_of_groups_may_hold_commas_whatever_its_name(maps, calibrate, tmp_path):
    (tmp_path / "a.csv").write_text("Oslo, Norway\nLima, Peru\n" * 24)
    assert list(calibrate(*FILES, "--groups", "a.csv").groups) == ["Lima, Peru", "Oslo, Norway"]
