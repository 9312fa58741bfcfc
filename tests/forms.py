"""The ways in which people save the same maps, tables and answers."""

import json

import nibabel
import numpy as np
import safetensors.torch
import tifffile
import torch
from PIL import Image


def picture(suffix, convert=lambda image: image, **options):
    return suffix, lambda path, values: convert(Image.fromarray(values)).save(path, **options)


def nifti(path, values, affine=None):
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4) if affine is None else affine), path)


def indexed(image):
    result = Image.fromarray(np.array(image) // 255).convert("P")
    result.putpalette([0, 0, 0, 128, 0, 0])
    return result


def floats(values):
    return values.astype(np.float32) / 255


# Each writes uint8 values, as (ending of the name, writer).
SCORE_FORMS = {
    "png": picture(".png"),
    "upper case": picture(".PNG"),
    "16-bit png": (".png", lambda p, v: Image.fromarray(v.astype(np.uint16) * 257).save(p)),
    "grey rgb": picture("_pred.png", lambda image: image.convert("RGB")),
    "grey palette": picture(".png", lambda image: image.convert("P")),
    "bmp": picture(".bmp"),
    "lzw tiff": picture(".tif", compression="tiff_lzw"),
    "float tiff": (".tiff", lambda p, v: tifffile.imwrite(p, floats(v))),
    "npy": (".npy", lambda p, v: np.save(p, floats(v)[None])),
    "nifti": (".nii.gz", lambda p, v: nifti(p, floats(v)[..., None])),
}
MASK_FORMS = {
    "png": picture(".png"),
    "suffix": picture("_segmentation.png"),
    "0/1": (".png", lambda p, v: Image.fromarray(v // 255).save(p)),
    "1-bit": picture(".png", lambda image: image.convert("1")),
    "16-bit": (".png", lambda p, v: Image.fromarray(v.astype(np.uint16) * 257).save(p)),
    "palette": picture(".png", indexed),
    "optimised palette": picture(".png", lambda image: image.convert("RGB").quantize(2)),
    "rgb": picture("_mask.bmp", lambda image: image.convert("RGB")),
    "rgba": picture(".png", lambda image: image.convert("RGBA")),
    "red": picture(".png", lambda image: indexed(image).convert("RGB")),
    "optimised red": picture(".png", lambda image: indexed(image).convert("RGB").quantize(2)),
    "web palette": picture(".png", lambda image: image.convert("RGB").convert("P")),
    "jpeg": picture(".jpg", lambda image: image.convert("RGB"), quality=90),
    "1-bit tiff": picture(".tif", lambda image: image.convert("1")),
    "npy": (".npy", lambda p, v: np.save(p, v > 0)),
    "nifti": (".nii", lambda p, v: nifti(p, v // 255)),
}


def save_maps(folder, maps, form):
    """``maps``: relative name without ending → uint8 array."""
    ending, write = form
    for name, values in maps.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write(folder / (name + ending), values)
    return folder


ARRAY_FORMS = {
    ".npy": lambda p, v: np.save(p, v.astype(v.dtype.newbyteorder(">"), order="F")),
    ".npz": lambda p, v: np.savez_compressed(p, v),
    ".pt": lambda p, v: torch.save(torch.tensor(v), p),
    ".safetensors": lambda p, v: safetensors.torch.save_file({"x": torch.tensor(v)}, p),
}

TABLE_FORMS = {
    "bare": {"header": None},
    "header": {},
    "tsv": {"delimiter": "\t", "ids": "file"},
    "pandas": {"ids": ""},
    "pandas numbers": {"ids": "", "header": "numbers"},
    "numbers": {"header": "numbers"},
    "ids without header": {"ids": "file", "header": None},
    "bom and crlf": {"encoding": "utf-8-sig", "newline": "\r\n"},
    "utf-16": {"encoding": "utf-16", "delimiter": "\t"},
    "windows": {"encoding": "cp1252", "title": "Résultats, 2ème série"},
    "european": {"delimiter": ";", "decimal": ",", "ids": "file"},
    "bare european": {"delimiter": ";", "decimal": ",", "header": None},
    "title and blank rows": {"title": "Scores,,\n", "newline": "\n,,\n"},
    "shuffled": {"ids": "file", "shuffle": True},
}


def save_table(
    path,
    values,
    names,
    *,
    header="names",
    ids=None,
    delimiter=",",
    decimal=".",
    encoding="utf-8",
    newline="\n",
    title=None,
    shuffle=False,
):
    labels = values.dtype == bool
    rows, columns = np.arange(len(values)), np.arange(values.shape[1])
    if shuffle and labels:
        rows, columns = rows[::-1], np.roll(columns, 1)
    lines = [[names[k] if header == "names" else str(k) for k in columns]] if header else []
    for row in values[rows][:, columns]:
        words = encoding != "utf-8"
        cells = [str(v).upper() if words else str(int(v)) for v in row] if labels else map(str, row)
        lines.append([cell.replace(".", decimal) for cell in cells])
    if ids is not None:
        keys = [ids] * bool(header) + [f"img{i}.jpg" if ids else str(i) for i in rows]
        lines = [[key, *line] for key, line in zip(keys, lines, strict=True)]
    text = newline.join([title] * bool(title) + [delimiter.join(line) for line in lines]) + newline
    path.write_bytes(text.encode(encoding))
    return path


def dpr(folder, questions, one_each=False, encoding="utf-8", score=float):
    """``questions``: (question, gold answers, [(text, score)]). Returns the arguments."""

    def entries(found):
        found = [
            {"text": text, "score": score(s - 1), "relevance_score": score(1)} for text, s in found
        ]
        return (
            [{"top_k": k, "prediction": p} for k, p in enumerate(found)]
            if one_each
            else [{"top_k": 1, "predictions": found}]
        )

    records = [
        {"question": q, "gold_answers": g, "predictions": entries(c)} for q, g, c in questions
    ]
    (folder / "dpr.json").write_text(json.dumps(records, indent=1), encoding, newline="\r\n")
    return ["--scores", folder / "dpr.json"]


def nbest(folder, questions):
    found = {
        f"q{i}": [
            {"text": text, "start_logit": s - 1, "end_logit": 1, "probability": 0.1}
            for text, s in c
        ]
        for i, (_, _, c) in enumerate(questions)
    }
    qas = [
        {"id": f"q{i}", "question": q, "answers": [{"text": t} for t in g]}
        for i, (q, g, _) in enumerate(questions)
    ]
    (folder / "nbest.json").write_text(json.dumps(found))
    (folder / "gold.json").write_text(json.dumps({"data": [{"paragraphs": [{"qas": qas[::-1]}]}]}))
    return ["--scores", folder / "nbest.json", "--labels", folder / "gold.json"]


def lines(folder, questions):
    records = [{"question": q, "answers": g, "candidates": c} for q, g, c in questions]
    (folder / "qa.jsonl").write_text("\n\n".join(map(json.dumps, records)), "utf-8-sig")
    return ["--scores", folder / "qa.jsonl"]


QA_FORMS = {
    "dpr": dpr,
    "dpr, one each": lambda folder, questions: dpr(folder, questions, one_each=True),
    "strings in utf-16": lambda folder, questions: dpr(
        folder, questions, encoding="utf-16", score=str
    ),
    "nbest": nbest,
    "lines": lines,
}


def blobs(n, shape, seed=0):
    """(probability map, mask) of a ball somewhere in each frame."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(n):
        centre = rng.uniform(0.25, 0.75, len(shape)) * shape
        far = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1)
        far -= rng.uniform(0.16, 0.24) * min(shape)
        found.append(((1 / (1 + np.exp(far + rng.normal(size=shape)))).astype("f4"), far < 0))
    return found
