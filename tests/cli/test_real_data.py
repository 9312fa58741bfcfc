"""The answers that a separate, plain implementation gives on the real data."""

import json

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image

import crc_torch as crc
from tests.forms import ARRAY_FORMS, QA_FORMS, TABLE_FORMS, save_table

pytestmark = pytest.mark.filterwarnings("error:The scores and labels may not")


@pytest.fixture
def calibrate(calibrate):
    """None of these data may set the check of alignment off."""

    def run(*arguments, **options):
        result = calibrate(*arguments, **options)
        run.printed = calibrate.printed
        assert "may not belong together" not in run.printed
        return result

    return run


def test_polyp_folders_give_the_reference_threshold_and_masks(cli, calibrate, data, tmp_path):
    scores = data / "polyps/predictions"
    result = calibrate(
        "segmentation", "--scores", scores, "--labels", data / "polyps/masks", alpha=0.1
    )
    assert (result.threshold, result.n) == (pytest.approx(3 / 255), 510)
    assert result.empirical_risk == pytest.approx(0.097098, abs=1e-6)
    assert "17.7%" in calibrate.printed and "23.3%" in calibrate.printed
    cli(
        "predict",
        tmp_path / "c.json",
        "--scores",
        scores / "CVC-ClinicDB",
        "--out",
        tmp_path / "out",
    )
    written = np.array(Image.open(tmp_path / "out/100.png"))
    assert np.array_equal(
        written, 255 * (np.array(Image.open(scores / "CVC-ClinicDB/100.png")) >= 3)
    )


def test_polyps_at_five_percent_take_the_whole_image(calibrate, data):
    result = calibrate(
        "segmentation",
        "--scores",
        data / "polyps/predictions",
        "--labels",
        data / "polyps/masks",
        alpha=0.05,
    )
    assert (result.threshold, result.empirical_risk, result.feasible) == (0, 0, True)
    assert "tie" in calibrate.printed


@pytest.mark.parametrize("form", [*ARRAY_FORMS, "european", "windows", "shuffled"])
def test_coco_gives_the_reference_figures_in_every_file_form(cli, calibrate, data, form, tmp_path):
    coco = np.load(data / "coco/coco-tresnetxl.npz")
    names = (data / "coco/class_names.txt").read_text().splitlines()

    def arguments(rows):
        for flag, values in (
            ("--scores", coco["sgmd"][rows]),
            ("--labels", coco["labels"][rows] > 0),
        ):
            path = tmp_path / (flag[2:] + (form if form in ARRAY_FORMS else ".csv"))
            if form in ARRAY_FORMS:
                ARRAY_FORMS[form](path, values)
            else:
                save_table(path, values, names, **TABLE_FORMS[form])
            yield from (flag, path)

    result = calibrate("multilabel", *arguments(slice(4000)), alpha=0.1)
    assert result.threshold == pytest.approx(0.75768900, abs=3e-8)
    assert result.empirical_risk == pytest.approx(0.099760, abs=1e-6)
    printed = cli("evaluate", tmp_path / "c.json", *arguments(slice(4000, None)))
    assert "risk: 0.112059" in printed and "2.819 labels" in printed and "n: 952" in printed


def test_the_imagenet_hierarchy_gives_the_reference_lambda(calibrate, data):
    folder = data / "imagenet"
    arguments = (
        *(
            "--scores",
            folder / "resnet50_val.npz:logits",
            "--labels",
            folder / "resnet50_val.npz:labels",
        ),
        *("--hierarchy", folder / "wordnet_tree.txt", "--classes", folder / "synset_words.txt"),
    )
    result = calibrate("hierarchical", *arguments, alpha=0.01)
    assert (result.lambda_hat, result.empirical_risk) == pytest.approx(
        (0.779436, 0.009231), abs=1e-6
    )
    assert calibrate("hierarchical", *arguments, alpha=0.05).lambda_hat == 0


@pytest.mark.parametrize("form", [None, *QA_FORMS])
def test_xquad_gives_the_reference_threshold_in_every_file_form(calibrate, data, form, tmp_path):
    arguments = ["--scores", data / "qa/xquad_reader.json"]
    if form:
        questions = [
            (
                r["question"],
                r["gold_answers"],
                [
                    (p["text"], p["score"] + p["relevance_score"])
                    for p in r["predictions"][0]["predictions"]
                ],
            )
            for r in json.loads(arguments[1].read_text("utf-8"))
        ]
        arguments = QA_FORMS[form](tmp_path, questions)
    result = calibrate("qa", *arguments, alpha=0.1)
    assert (result.threshold, result.empirical_risk) == pytest.approx((11.2431, 0.099212), abs=1e-6)
    assert "23.2%" in calibrate.printed


def test_xquad_out_of_reach_and_the_stock_dpr_layout(calibrate, data):
    result = calibrate("qa", "--scores", data / "qa/xquad_reader.json", alpha=0.02, status=3)
    assert result.empirical_risk == pytest.approx(0.068001, abs=1e-6)
    assert "0.068784" in calibrate.printed
    assert calibrate("qa", "--scores", data / "qa/sleepqa_reader.json", alpha=0.4).n == 125


def shuffled(columns, size=97):
    """Batches in a random order."""
    order = torch.randperm(len(columns[0]))
    return [[column[rows.numpy()] for column in columns] for rows in order.split(size)]


@pytest.mark.parametrize(
    ("flags", "options", "alpha", "level", "risk", "n"),
    [
        (["--clusters", "{}:patient"], {"fields": crc.Fields(cluster=2)}, 0.3, 22, 0.289778, 80),
        ([], {}, 0.3, 22, 0.299043, 1016),
        (["--object-coverage", "0.5"], {"object_coverage": 0.5}, 0.2, 6, 0.195784, 1016),
    ],
)
def test_lgg_agrees_with_python_by_patient_slice_and_object(
    calibrate, data, flags, options, alpha, level, risk, n
):
    path = data / "lgg/slices.npz"
    files = ("--scores", f"{path}:probs", "--labels", f"{path}:masks")
    arrays = np.load(path)
    columns = (arrays["probs"] / np.float32(255), arrays["masks"], arrays["patient"])
    options = {"fields": crc.Fields(inputs=0, targets=1)} | options
    for result in (
        calibrate("segmentation", *files, *(flag.format(path) for flag in flags), alpha=alpha),
        crc.SegmentationPredictor(alpha=alpha, from_logits=False, **options).calibrate(
            shuffled(columns)
        ),
    ):
        assert (result.threshold, result.n) == (np.float32(level / 255), n)
        assert result.empirical_risk == pytest.approx(risk, abs=1e-6)


def test_polyps_get_the_reference_threshold_for_each_folder(calibrate, data):
    maps, masks = data / "polyps/predictions", data / "polyps/masks"
    files = sorted(path.relative_to(maps) for path in maps.rglob("*.png"))
    predictor = crc.SegmentationPredictor(alpha=0.2, from_logits=False)
    for i in torch.randperm(len(files)):
        scores, truth = (
            np.array(Image.open(folder / files[i]).convert("L"))[None] for folder in (maps, masks)
        )
        predictor.update(scores / np.float32(255), truth, groups=[files[i].parent.name])
    arguments = ("--scores", maps, "--labels", masks, "--groups", "folder")
    for result in (predictor.compute(), calibrate("segmentation", *arguments)):
        figures = [
            (round(g.threshold * 255), round(g.empirical_risk, 6)) for g in result.groups.values()
        ]
        assert figures == [(254, 0.179516), (24, 0.195087), (0, 0), (255, 0.182136)]


def test_hippocampus_volumes_need_a_background_and_agree_with_python(
    cli, calibrate, data, tmp_path
):
    folder = data / "hippocampus"
    files = ("--scores", folder / "probs.npz", "--labels", folder / "labels")
    counted = calibrate("segmentation", *files, "--multiclass", alpha=0.1)
    assert (counted.threshold, round(counted.empirical_risk, 4)) == (1, 0.0765)
    assert "--background 0" in calibrate.printed
    arrays = np.load(folder / "probs.npz")
    names = [arrays.files[i] for i in torch.randperm(200)]
    volumes = [arrays[name] / np.float32(255) for name in names]
    labels = [np.asarray(nibabel.load(folder / f"labels/{name}.nii.gz").dataobj) for name in names]
    predictor = crc.SegmentationPredictor(from_logits=False, multiclass=True, background=0)
    for result in (
        predictor.calibrate([(volumes, labels)]),
        calibrate("segmentation", *files, "--multiclass", "--background", 0, alpha=0.1),
    ):
        assert (result.threshold, round(result.empirical_risk, 6)) == (np.float32(37 / 255), 0.0949)
    cli("predict", tmp_path / "c.json", *files[:2], "--out", tmp_path / "out")
    assert np.array_equal(np.load(tmp_path / f"out/{names[0]}.npy"), predictor(volumes[:1])[0])


def test_imagenet_classes_agree_with_python(calibrate, data):
    path = data / "imagenet/resnet50_val.npz"
    stored = np.load(path)
    files = ("--scores", f"{path}:logits", "--labels", f"{path}:labels")
    in_python = crc.ClassificationPredictor(alpha=0.05).calibrate(
        [(stored["logits"], stored["labels"])]
    )
    for result in (in_python, calibrate("classification", *files, alpha=0.05)):
        assert result.threshold == pytest.approx(0.0089956, abs=1e-7)
        assert result.empirical_risk == pytest.approx(0.049231, abs=1e-6)
    assert "2.26 classes" in calibrate.printed


def test_wikigold_tokens_agree_with_python(calibrate, data):
    path = data / "wikigold/logits.npz"
    stored = np.load(path)
    files = ("--scores", f"{path}:logits", "--labels", f"{path}:labels")
    texts = (np.split(stored[key], stored["lengths"].cumsum()[:-1]) for key in ("logits", "labels"))
    in_python = crc.TokenPredictor(alpha=0.02).calibrate(
        (x[None], y[None]) for x, y in zip(*texts, strict=True)
    )
    for result in (in_python, calibrate("tokens", *files, alpha=0.02)):
        assert (result.threshold, result.n) == (pytest.approx(0.0049807, abs=1e-7), 1341)
        assert result.empirical_risk == pytest.approx(0.019205, abs=1e-6)
    assert "a risk of 5.0%" in calibrate.printed


def test_a_scifact_run_agrees_with_python(calibrate, data):
    run = data / "scifact/bm25.run"
    qrels = data / "scifact/qrels.txt"
    retrieved = {}
    relevant = {}
    for query, _, document, _, score, _ in map(str.split, run.read_text().splitlines()):
        retrieved.setdefault(query, []).append((document, float(score)))
    for query, _, document, _ in map(str.split, qrels.read_text().splitlines()):
        relevant.setdefault(query, []).append(int(document))
    in_python = crc.RetrievalPredictor(alpha=0.2).calibrate(
        [([retrieved.get(q, []) for q in relevant], list(relevant.values()))]
    )
    files = ("retrieval", "--scores", run, "--labels", qrels)
    for result in (in_python, calibrate(*files)):
        figures = result.threshold, result.empirical_risk, result.floor
        assert figures == pytest.approx((0.184092, 0.197056, 0.099111), abs=1e-6)
    assert "never retrieved" in calibrate(*files, alpha=0.05, status=3).reason


def boxes_by_image(images, records):
    """Turn COCO's records into one dict of corners, labels and scores for each image."""
    by_id = {image["id"]: {"boxes": [], "labels": [], "scores": []} for image in images}
    for record in records:
        x, y, width, height = record["bbox"]
        image = by_id[record["image_id"]]
        image["boxes"].append([x, y, x + width, y + height])
        image["labels"].append(record["category_id"])
        image["scores"].append(record.get("score"))
    return list(by_id.values())


def test_voc_boxes_agree_with_python(cli, calibrate, data):
    paths = data / "voc/yolov3.json", data / "voc/annotations.json"
    results, coco = (json.loads(path.read_text()) for path in paths)
    detections = boxes_by_image(coco["images"], results)
    truth = boxes_by_image(coco["images"], coco["annotations"])
    in_python = crc.DetectionPredictor(alpha=0.2).calibrate([[detections, truth]])
    for result in (in_python, calibrate("detection", "--scores", paths[0], "--labels", paths[1])):
        figures = result.threshold, result.empirical_risk, result.floor
        assert figures == pytest.approx((0.031873, 0.199641, 0.147744), abs=1e-6)
    assert not cli.err
