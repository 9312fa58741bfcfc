"""Maps and masks as the field's own tools write them: the right threshold, or the way to it."""

import json
import re
import shlex
import sys

import numpy as np
import pytest
import SimpleITK as itk
import tifffile
from PIL import Image, ImageOps
from pycocotools import mask as coco

from tests.forms import blobs, nifti
from tests.reference import cut

FLAT = [((p * 255).astype(np.uint8), m) for p, m in blobs(12, (20, 28))]
RIGHT = cut([p[m].astype("f4") / 255 for p, m in FLAT])
SOLID = blobs(8, (14, 12, 10))
RIGHT_3D = cut([p[m] for p, m in SOLID])
SPACED = np.array([[2.0, 0, 0, 5], [0, 3, 0, -7], [0, 0, 4, 9], [0, 0, 0, 1]])


def png(path, values):
    Image.fromarray(values * np.uint8(255) if values.dtype == bool else values).save(path)


@pytest.fixture
def run(calibrate, cli, tmp_path, monkeypatch):
    """Calibrates on s and m, which ``run.put`` fills. Stderr must hold ``doubt``, or nothing."""
    monkeypatch.chdir(tmp_path)

    def attempt(options="", labels="m", scores="s", doubt=None, status=0):
        files = ("--scores", scores, "--labels", labels)
        result = calibrate("segmentation", *files, *shlex.split(options), status=status)
        if status == 0:
            assert doubt in cli.err if doubt else not cli.err
            attempt.told = cli.out
            found = json.loads(cli("evaluate", "c.json", *files, "--json") and cli.out)
            assert found["risk"] == pytest.approx(result.empirical_risk)
        return result

    def put(name, items, write=png):
        for i, values in enumerate(items):
            (path := tmp_path / name.format(i)).parent.mkdir(parents=True, exist_ok=True)
            write(path, values)

    def followed(option, **files):
        """Runs with the value that the refusal gives for ``option``."""
        message = attempt(status=2, **files)
        return attempt(
            re.search(rf"{option} ('.+?'|\S+?)\.?(?=\s|$)", message)[0].rstrip("."), **files
        )

    attempt.put, attempt.followed = put, followed
    return attempt


def scores_of(pairs):
    return [p for p, _ in pairs]


def masks_of(pairs):
    return [m for _, m in pairs]


@pytest.mark.parametrize(
    ("scores", "masks"),
    [
        ("c{0}/c{0}_seg.png", "c{}.png"),
        ("site/c{0}/c{0}_trans.png", "site/c{}.png"),
        ("img{:04}.png", "label{:04}.png"),
        ("{:02}_test.png", "{:02}_manual1.gif"),
        ("case_{:03}.png", "case_{:03}/segmentation.png"),
        ("pred_a{}.png", "val/a{}_mask.png"),
        ("{}pred.png", "{}gt.png"),
    ],
)
def test_names_that_differ_by_rule(run, scores, masks):
    run.put("s/" + scores, scores_of(FLAT)), run.put("m/" + masks, masks_of(FLAT))
    assert run().threshold == RIGHT
    assert "paired by what their names share" in run.told


def test_names_of_two_splits_are_doubted(run):
    run.put("s/test_{}.png", scores_of(FLAT)), run.put("m/train_{}.png", masks_of(FLAT))
    assert run(doubt="two splits").threshold == RIGHT


def test_one_of_several_files_for_each_example_is_chosen_by_the_pattern_offered(run, cli):
    run.put("s/ulm/ulm_{:06}_leftImg8bit.png", scores_of(FLAT))
    run.put("m/ulm/ulm_{:06}_gtFine_labelTrainIds.png", masks_of(FLAT))
    run.put("m/ulm/ulm_{:06}_gtFine_color.png", [~m for m in masks_of(FLAT)])
    assert run.followed("--pair-by").threshold == RIGHT
    assert "12 examples" in cli("predict", "c.json", "--scores", "s", "--out", "p")


def test_spare_masks_and_unlike_names_need_the_option(run, calibrate):
    run.put("s/{}.png", scores_of(FLAT)), run.put("m/{}.png", masks_of(FLAT) * 2)
    assert run.followed("--pair-by").threshold == RIGHT
    run.put("other/z{}{{}}.png".replace("{{}}", "0"), masks_of(FLAT))
    files = ("segmentation", "--scores", "s", "--labels", "other")
    assert "--pair-by position" in calibrate(*files, status=2)
    assert calibrate(*files, "--pair-by", "position").threshold == RIGHT


def test_a_stray_gif_is_no_mask(run):
    run.put("s/{}.png", scores_of(FLAT)), run.put("m/{}.png", masks_of(FLAT))
    run.put("s/movie.gif", scores_of(FLAT)[:1])
    assert run(doubt="movie.gif").threshold == RIGHT


def itk_file(path, values, affine=SPACED):
    """``values`` as (x, y, z)."""
    image, lps = itk.GetImageFromArray(values.T), np.diag([-1, -1, 1, 1]) @ affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    image.SetSpacing(spacing), image.SetOrigin(lps[:3, 3])
    image.SetDirection((lps[:3, :3] / spacing).ravel())
    itk.WriteImage(image, path)


@pytest.mark.parametrize("suffix", ["nrrd", "nhdr", "mha", "mhd"])
def test_itk_volumes_beside_nifti_keep_their_geometry(run, cli, suffix):
    run.put("s/{}." + suffix, scores_of(SOLID), itk_file)
    run.put("m/{}.nii", masks_of(SOLID), lambda p, v: nifti(p, v.astype("u1"), SPACED))
    assert run().threshold == RIGHT_3D
    cli("predict", "c.json", "--scores", "s", "--out", "p")
    written = itk.ReadImage("p/3." + ("nrrd" if suffix[0] == "n" else "mha"))
    assert np.array_equal(itk.GetArrayFromImage(written).T, SOLID[3][0] >= RIGHT_3D)
    assert (written.GetSpacing(), written.GetOrigin()) == ((2, 3, 4), (-5, 7, 9))


@pytest.mark.parametrize("suffix", ["nrrd", "mha"])
def test_damaged_and_huge_itk_files_are_named(run, suffix, tmp_path):
    run.put("s/{}." + suffix, scores_of(SOLID), itk_file)
    run.put("m/{}." + suffix, [m.astype("u1") for m in masks_of(SOLID)], itk_file)
    whole = (path := tmp_path / f"s/2.{suffix}").read_bytes()
    path.write_bytes(whole[:-100])
    assert f"2.{suffix}: truncated" in run(status=2)
    path.write_bytes(whole.replace(b"14 12 10", b"2000 2000 2000"))
    assert "limit" in run(status=2)


@pytest.mark.parametrize(("module", "labels"), [("SimpleITK", "m"), ("pycocotools.mask", "m.json")])
def test_a_missing_library_is_named(run, module, labels, monkeypatch, tmp_path):
    run.put("s/{}.png", scores_of(FLAT)), run.put("m/{}.mha", FLAT, lambda p, _: p.touch())
    (tmp_path / "m.json").touch()
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install {module.partition('.')[0]}" in run(labels=labels, status=2)


def moved(shift=(0, 0, 0), scale=(1, 1, 1), order=(0, 1, 2)):
    """The affine of a grid whose voxel i lies at shift + scale · i of the usual one."""
    step = np.eye(4)
    step[:3, :3], step[:3, 3] = np.diag(scale)[:, order], shift
    return SPACED @ step


@pytest.mark.parametrize(
    ("change", "affine"),
    [
        (lambda p: p[::-1], moved((13, 0, 0), (-1, 1, 1))),
        (lambda p: p.transpose(2, 0, 1), moved(order=(2, 0, 1))),
        (lambda p: np.pad(p, ((3, 1), (0, 2), (0, 0))), moved((-3, 0, 0))),
        (lambda p: p[1:], moved((1, 0, 0))),
        (lambda p: np.roll(p, -1, 0), moved((1, 0, 0))),
        (lambda p: p.repeat(3, 1), moved((0, -1 / 3, 0), (1, 1 / 3, 1))),
        (lambda p: p.repeat(3, 1)[1:], moved((1, -1 / 3, 0), (1, 1 / 3, 1))),
    ],
)
def test_volumes_on_another_grid_are_aligned_by_their_headers(run, change, affine):
    run.put("s/{}.nii", scores_of(SOLID), lambda p, v: nifti(p, change(v).copy(), affine))
    run.put("m/{}.nii", masks_of(SOLID), lambda p, v: nifti(p, v.astype("u1"), SPACED))
    assert run().threshold == RIGHT_3D
    assert "aligned by their headers" in run.told


def test_volumes_that_cannot_be_aligned_are_refused(run):
    run.put("m/{}.nii", masks_of(SOLID), lambda p, v: nifti(p, v.astype("u1"), SPACED))
    run.put("s/{}.nii", scores_of(SOLID), lambda p, v: nifti(p, v[7:], moved((7, 0, 0))))
    assert "cover only a part" in run(status=2)
    run.put("s/{}.nii", scores_of(SOLID), lambda p, v: nifti(p, v[1:], moved((1, 0, 0))))
    assert run("--transform smooth").n == 8
    tilt = np.eye(4)
    tilt[:2, :2] = [[0.96, -0.28], [0.28, 0.96]]
    run.put("s/{}.nii", scores_of(SOLID), lambda p, v: nifti(p, v, tilt @ SPACED))
    assert "tilted" in run(status=2)
    assert run("--axis-order same").threshold == RIGHT_3D


@pytest.mark.parametrize("shape", [(12, 12, 12), (14, 12, 10)])
@pytest.mark.parametrize("options", ["", "--multiclass --background 0"])
def test_nnunets_folder_as_it_is(run, shape, options):
    pairs = blobs(8, shape)
    run.put("s/c{}.npz", scores_of(pairs), lambda f, p: np.savez(f, probabilities=[1 - p.T, p.T]))
    run.put("s/c{}.pkl", pairs, lambda f, _: f.touch())
    for name in ("s/c{}.nii.gz", "m/c{}.nii.gz"):
        run.put(name, masks_of(pairs), lambda f, m: nifti(f, m.astype("u1"), SPACED))
    assert run(options).threshold == cut([p[m] for p, m in pairs])
    assert "--axis-order reversed" in run.told
    run.put("s/c{}.npz", scores_of(pairs), lambda f, p: np.savez(f, softmax=[1 - p.T[2:], p.T[2:]]))
    assert "crop" in run(options, status=2)


def test_an_axis_order_that_only_the_scores_show_is_doubted_and_can_be_stated(run):
    pairs = blobs(8, (12, 12, 12))
    right = cut([p[m] for p, m in pairs])
    run.put("m/{}.nii", masks_of(pairs), lambda f, m: nifti(f, m.astype("u1"), SPACED))
    run.put("s/{}.npy", [p.T for p in scores_of(pairs)], np.save)
    assert run(doubt="--axis-order reversed").threshold == right
    run.put("s/{}.npy", [p.transpose(1, 2, 0)[:, ::-1] for p in scores_of(pairs)], np.save)
    assert run("--axis-order 1,2f,0").threshold == right
    assert "such as 2,1,0f" in run("--axis-order 1,0", status=2)


@pytest.mark.parametrize("turn", range(2, 9))
def test_a_tiff_is_read_as_viewers_show_it(run, cli, turn):
    def stored(path, values):
        for k in range(8):
            other = np.rot90(values if k < 4 else values.T, k)
            tifffile.imwrite(path, other, extratags=[(274, "H", 1, turn, False)])
            if np.array_equal(shown(path), values):
                return

    def shown(path):
        image, exif = Image.fromarray(tifffile.imread(path)), Image.Exif()
        with tifffile.TiffFile(path) as file:
            exif[274] = file.pages[0].tags[274].value
        image.info["exif"] = exif.tobytes()
        return np.array(ImageOps.exif_transpose(image))

    run.put("s/{}.tif", scores_of(FLAT), stored), run.put("m/{}.png", masks_of(FLAT))
    assert run().threshold == RIGHT
    cli("predict", "c.json", "--scores", "s", "--out", "p")
    assert np.array_equal(shown("p/1.tif") > 0, FLAT[1][0].astype("f4") / 255 >= RIGHT)


def test_planar_colour(run):
    def planar(path, values):
        tifffile.imwrite(path, values, photometric="rgb", planarconfig="separate")

    run.put("s/{}.tif", [np.stack([p] * 3) for p in scores_of(FLAT)], planar)
    run.put("m/{}.tif", [np.uint8([m, 0 * m, 0 * m]) * 200 for m in masks_of(FLAT)], planar)
    assert run().threshold == RIGHT


def test_percentages_in_one_band_of_several(run, cli):
    percent = [np.minimum(p // 2, 100) for p in scores_of(FLAT)]
    right = cut([p[m].astype("f4") / 100 for p, m in zip(percent, masks_of(FLAT), strict=True)])

    def bands(path, values):
        tifffile.imwrite(path, np.uint8(values), photometric="minisblack", planarconfig="contig")

    run.put("m/{}.png", masks_of(FLAT))
    run.put("s/{}.tif", [np.dstack([p > 49, p]) for p in percent], bands)
    assert run().threshold == right
    assert "--channel 1" in run.told and "--scale 100" in run.told
    run.put("dim/{}.tif", [np.dstack([p > 49, p.clip(0, 80)]) for p in percent], bands)
    run.put("floats/{}.npy", [p.astype("f4") / 100 for p in percent], np.save)
    for folder, read in (("dim", tifffile.imread), ("floats", np.load)):
        cli("predict", "c.json", "--scores", folder, "--out", "p")
        mask = read("p/0.tif" if folder == "dim" else "p/0.npy")
        assert np.array_equal(mask > 0, percent[0].astype("f4") / 100 >= right)
    run(scores="dim", doubt="--scale 100")
    run.put("s/{}.tif", [np.dstack([p, p // 2, p[::-1]]) for p in percent], bands)
    assert "--channel" in run(status=2)
    assert run("--channel 0").threshold == right


@pytest.mark.parametrize("axis", [0, -1])
def test_two_channels_for_one_lesion(run, cli, axis):
    pairs = blobs(12, (20, 28))
    run.put("m/{}.png", masks_of(pairs))
    run.put("s/{}.npy", [np.stack([p, 1 - p], axis) for p in scores_of(pairs)], np.save)
    assert run(doubt="--channel 0").threshold == (right := cut([p[m] for p, m in pairs]))
    run.put("s/{}.npy", [np.stack([1 - p, p], axis) for p in scores_of(pairs)], np.save)
    assert run().threshold == right
    cli("predict", "c.json", "--scores", "s", "--out", "p")
    assert np.array_equal(np.load("p/0.npy"), pairs[0][0] >= right)
    run("--multiclass", doubt="--background 0")
    run.put("s/{}.npy", [np.stack([-9 * p, 9 * p], axis) for p in scores_of(pairs)], np.save)
    assert "--background 0" in run(status=2)


@pytest.mark.parametrize(
    "soften",
    [
        lambda m, edge: np.uint8(
            np.where(edge, 127 * m + np.indices(m.shape)[0] + 20, 255 * m) + edge * m
        ),
        lambda m, edge: np.where(edge, 0.5 * m + np.indices(m.shape)[0] / 50 + 0.01, m),
        lambda m, edge: np.uint16(m * (1 + np.indices(m.shape)[1] // 4)),
    ],
)
def test_soft_edges_and_a_number_for_each_object(run, soften):
    run.put("s/{}.png", scores_of(FLAT))
    run.put("m/{}.npy", [soften(m, m ^ np.roll(m, 1, 1)) for m in masks_of(FLAT)], np.save)
    assert run.followed("--mask-cut").threshold == RIGHT


@pytest.fixture
def classes(run):
    """Five competing classes, of which the last never occurs: their labels and threshold."""
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=(10, 3, 4)).repeat(4, 1).repeat(4, 2)
    labels[0][labels[0] == 1] = 0

    def make(k=5):
        scores = np.exp(4 * np.eye(k)[labels] + rng.normal(size=(*labels.shape, k))).astype("f4")
        scores = np.moveaxis(scores / scores.sum(-1, keepdims=True), -1, 1)
        run.put("s/{}.npy", scores, np.save)
        return labels.astype("u1"), np.take_along_axis(scores, labels[:, None], 1)[:, 0]

    return make


def test_classes_from_one(run, classes):
    labels, own = classes()
    run.put("m/{}.png", labels + 1)
    assert run("--multiclass", doubt="1..=0..").threshold == cut(list(own.reshape(10, -1)))
    labels, own = classes(4)
    run.put("m/{}.png", np.pad(labels[:, 2:] + 1, ((0, 0), (2, 0), (0, 0))))
    for options in ("", "--ignore-index 0", "--ignore-index 0 --label-map 1..4=0..3"):
        assert run(f"--multiclass {options}").threshold == cut(list(own[:, 2:].reshape(10, -1)))


@pytest.mark.parametrize("values", [(0, 1, 2, 4), (0, 85, 170, 255)])
def test_classes_with_gaps(run, classes, values):
    labels, own = classes(4)
    run.put("m/{}.png", np.uint8(values)[labels])
    assert run("--multiclass").threshold == cut(list(own.reshape(10, -1)))
    classes(5 if values[-1] > 4 else 4)
    run.put("m/{}.png", np.uint8(values)[::-1][labels])
    assert "--label-map" in run("--multiclass", status=2)


def test_a_void_label_is_not_taken_for_the_class_that_is_absent(run, classes):
    labels, _ = classes()
    labels[:, 0] = 255
    run.put("m/{}.png", labels)
    assert "--ignore-index 255" in run("--multiclass", status=2)


@pytest.mark.parametrize("values", [(0, 1, 2, 3), (0, 85, 170, 255)])
def test_palettes_by_grey_value_by_index_and_by_colour(run, classes, values):
    labels, own = classes(4)
    right, colours = cut(list(own.reshape(10, -1))), [0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255]

    def adaptive(path, pixels):
        Image.fromarray(pixels).convert("RGB").quantize(256).save(path)

    def indexed(palette):
        def write(path, pixels):
            (image := Image.fromarray(pixels)).putpalette(palette)
            image.save(path)

        return write

    run.put("m/{}.png", np.uint8(values)[labels], adaptive)
    assert run("--multiclass").threshold == right
    for palette in (colours, np.repeat(values, 3).tolist()):
        run.put("m/{}.png", labels, indexed(palette))
        assert run("--multiclass").threshold == right
    run.put("m/{}.png", np.uint8(colours).reshape(4, 3)[labels], adaptive)
    assert run("--multiclass --label-map '#ff0000=1,#00ff00=2,#0000FF=3,*=0'").threshold == right


def test_nested_regions_beside_one_map_of_labels(run):
    far = np.stack([-np.log(p / (1 - p) + 1e-6) for p, _ in blobs(12, (20, 28))])
    regions = far[:, None] < np.array([2, 0, -1])[:, None, None]
    noise = np.random.default_rng(0).normal(size=regions.shape)
    scores = (1 / (1 + np.exp(2 - 4 * regions + noise))).astype("f4")
    (
        run.put("s/{}.npy", scores, np.save),
        run.put("m/{}.png", np.uint8([0, 1, 2, 4])[regions.sum(1)]),
    )
    assert "do not compete" in run("--multiclass", status=2)
    assert (option := "--label-map 1=0,2=0+1,4=0+1+2") in run("--per-class", status=2)
    right = [cut([s[k][y[k]] for s, y in zip(scores, regions, strict=True)]) for k in range(3)]
    assert [part.threshold for part in run(f"--per-class {option}").parts] == right
    assert run(option).threshold == cut([s[y] for s, y in zip(scores, regions, strict=True)])


def test_one_label_of_several_and_an_inverted_mask(run):
    run.put("s/{}.png", scores_of(FLAT))
    run.put("m/{}.png", [np.uint8(2 * m + (np.roll(m, 3) & ~m)) for m in masks_of(FLAT)])
    assert run.followed("--label-map").threshold == RIGHT
    run.put("m/{}.png", [~m for m in masks_of(FLAT)])
    assert run("--label-map 0=1,255=0").threshold == RIGHT
    assert "must look like" in run("--label-map 1:2", status=2)


def runs(mask, order="F"):
    edges = np.flatnonzero(np.diff(np.r_[0, mask.ravel(order), 0])).reshape(-1, 2)
    return " ".join(f"{start + 1} {end - start}" for start, end in edges)


def halves(mask):
    top = np.arange(len(mask))[:, None] < np.flatnonzero(mask.any(1)).mean()
    return mask & top, mask & ~top


@pytest.mark.parametrize(
    ("header", "rows", "doubt"),
    [
        ("id,rle\n", lambda i, m: [f"{i}.jpg,{runs(m)}"], None),
        ("My masks\nid,rle,\n", lambda i, m: [f"{i},{runs(m)},"], None),
        ("", lambda i, m: [f"{i},{runs(m)}"], None),
        ("id,pixels\n", lambda i, m: [f"{i},{runs(m, 'C')}"], "--axis-order reversed"),
        (
            "ImageId,EncodedPixels\n",
            lambda i, m: [f"{i},{runs(x)}" for x in (*halves(m), m & 0)],
            None,
        ),
        (
            "ImageId_ClassId,EncodedPixels\n",
            lambda i, m: [f"{i}.jpg_1,{runs(m)}", f"{i}.jpg_2,-1"],
            None,
        ),
        (
            "id,height,width,rle\n",
            lambda i, m: [f"{i},40,56,{runs(m.repeat(2, 0).repeat(2, 1))}"],
            "nearest",
        ),
    ],
)
def test_run_length_codes(run, header, rows, doubt, tmp_path):
    run.put("s/{}.png", scores_of(FLAT))
    lines = [line for i, m in enumerate(masks_of(FLAT)) for line in rows(i, m)]
    (tmp_path / "m.csv").write_text(header + "\n".join(lines))
    assert run(labels="m.csv", doubt=doubt).threshold == RIGHT


@pytest.mark.parametrize(
    ("code", "message"), [("1 2 3", "pairs"), ("9 5 3 1", "ascend"), ("5 9999", "beyond")]
)
def test_bad_run_lengths_are_named(run, code, message, tmp_path):
    run.put("s/{}.png", scores_of(FLAT)[:2])
    (tmp_path / "m.csv").write_text(f"id,rle\n0,1 2\n1,{code}")
    assert re.search(f"m.csv, 1: .*{message}", run(labels="m.csv", status=2))


def write_coco(path, shapes, size, ids=(7,)):
    """``shapes``: for each image, its (category, segmentation)."""
    images = [
        {"id": 50 + i, "file_name": f"{i}.jpg", "height": size[0], "width": size[1]}
        for i in range(len(shapes))
    ]
    items = [
        {"image_id": 50 + i, "category_id": key, "segmentation": shape}
        for i, found in enumerate(shapes)
        for key, shape in found
    ]
    categories = [{"id": key} for key in ids]
    path.write_text(json.dumps({"images": images, "annotations": items, "categories": categories}))


def encoded(mask):
    code = coco.encode(np.asfortranarray(mask, np.uint8))
    return code | {"counts": code["counts"].decode()}


def test_coco_annotations(run, tmp_path):
    run.put("s/{}.png", scores_of(FLAT))
    shapes = [[(7, encoded(half)) for half in halves(m)] for m in masks_of(FLAT)]
    shapes[0] = [(7, [[2, 3, 9, 3, 9, 8, 2, 8]]), (7, {"size": [20, 28], "counts": [557, 3]})]
    first = np.zeros((20, 28), bool)
    first[3:8, 2:9] = first[17:, 27] = True
    write_coco(tmp_path / "m.json", shapes, (20, 28))
    pairs = [(FLAT[0][0], first), *FLAT[1:]]
    assert run(labels="m.json").threshold == cut([p[m].astype("f4") / 255 for p, m in pairs])
    for shape in ([[0, 0, 1e9, 0, 5, 5]], {"size": [20, 28], "counts": [1, 9999]}, []):
        write_coco(tmp_path / "m.json", [[(7, shape)], *shapes[1:]], (20, 28))
        assert "0.jpg: an annotation" in run(labels="m.json", status=2)
    write_coco(tmp_path / "m.json", shapes, (10**5, 10**5))
    assert "limit" in run(labels="m.json", status=2)


def test_coco_categories_become_classes(run, classes, tmp_path):
    labels, own = classes(4)
    ids = (3, 17, 40)
    shapes = [[(key, encoded(y == k)) for k, key in enumerate(ids, 1)] for y in labels]
    write_coco(tmp_path / "m.json", shapes, (12, 16), (0, *ids))
    right = cut([s[y > 0] for s, y in zip(own, labels, strict=True)])
    for options in ("--multiclass --background 0", "--background 0"):
        assert run(options, labels="m.json").threshold == right
    mapped = "--multiclass --background 0 --label-map 3=1,17=2,40=3"
    assert run(mapped, labels="m.json").threshold == right


def test_the_safety_net_names_its_flags_and_can_be_turned_off(run):
    pairs = blobs(30, (16, 16))
    run.put("s/{}.npy", scores_of(pairs), np.save), run.put("m/{}.png", [m.T for _, m in pairs])
    run(doubt="--axis-order")
    run("--no-alignment-check")
    assert run("--axis-order reversed").threshold == cut([p[m] for p, m in pairs])


def test_a_config_reads_files_in_the_same_ways(run, cli, tmp_path):
    run.put("s/{}.png", scores_of(FLAT))
    run.put("m/{}.png", [np.uint8(7 * m) for m in masks_of(FLAT) * 2])
    (tmp_path / "c.toml").write_text(
        'task = "segmentation"\nalpha = 0.2\nn_calibration = 8\ntrials = 5\n'
        '[data]\nscores = "s"\nlabels = "m"\nlabel_map = "7=1"\npair_by = "name"'
    )
    assert "12 have no scores" in cli("run", "c.toml", "--data", tmp_path, "--out", "out")


def test_a_lost_origin_is_told_from_a_shift(run):
    run.put("m/{}.nii", masks_of(SOLID), lambda p, v: nifti(p, v.astype("u1"), SPACED))
    run.put("s/{}.nii", scores_of(SOLID), lambda p, v: nifti(p, v, np.diag([2, 3, 4, 1])))
    assert run(doubt="--axis-order same").threshold == RIGHT_3D
    shift = np.eye(4)
    shift[0, 3] = 1
    run.put("m/{}.nii", masks_of(SOLID), lambda p, v: nifti(p, v.astype("u1")))
    run.put("s/{}.nii", scores_of(SOLID), lambda p, v: nifti(p, np.roll(v, -1, 0), shift))
    assert run().threshold == RIGHT_3D


@pytest.mark.parametrize(("dtype", "gap"), [("u1", 255), ("u1", 200), ("i2", -9999)])
def test_percentages_with_no_data(run, dtype, gap):
    maps = [np.minimum(p // 2, 100).astype(dtype) for p in scores_of(FLAT)]
    right = cut([p[m].astype("f4") / 100 for p, m in zip(maps, masks_of(FLAT), strict=True)])
    run.put(
        "s/{}.tif",
        [
            np.where(m | (p > 3), p, gap).astype(dtype)
            for p, m in zip(maps, masks_of(FLAT), strict=True)
        ],
        tifffile.imwrite,
    )
    run.put("m/{}.png", masks_of(FLAT))
    assert run(doubt="--scale 100").threshold == right == run("--scale 100").threshold


def test_soft_edges_in_one_colour(run):
    run.put("s/{}.png", scores_of(FLAT))
    reds = [np.where(m, 255 - 99 * ~np.roll(m, 1), 60 * np.roll(m, 1)) for m in masks_of(FLAT)]
    run.put("m/{}.png", [np.uint8(np.dstack([red, 0 * red, 0 * red])) for red in reds])
    assert run.followed("--mask-cut").threshold == RIGHT


def test_class_ids_keep_their_channels_when_one_is_absent(run, classes, tmp_path):
    labels, _ = classes()
    scores = np.stack([np.load(tmp_path / f"s/{i}.npy")[1:] for i in range(10)])
    run.put("s/{}.npy", scores, np.save)
    rows = [f"{i},{k},{runs(y == k)}" for i, y in enumerate(labels) for k in (1, 2, 3)]
    (tmp_path / "m.csv").write_text("\n".join(["ImageId,ClassId,EncodedPixels", *rows]))
    right = [cut([s[k][y == k + 1] for s, y in zip(scores, labels, strict=True)]) for k in range(3)]
    parts = run("--per-class", labels="m.csv", status=3).parts
    assert [part.threshold for part in parts[:3]] == right


def test_run_lengths_of_a_wide_mask_beside_square_scores(run, tmp_path):
    pairs = blobs(12, (16, 16))
    run.put("s/{}.npy", scores_of(pairs), np.save)
    rows = [f"{i},16,48,{runs(m.repeat(3, 1))}" for i, m in enumerate(masks_of(pairs))]
    (tmp_path / "m.csv").write_text("\n".join(["id,height,width,rle", *rows]))
    assert run(labels="m.csv", doubt="nearest").threshold == cut([p[m] for p, m in pairs])
