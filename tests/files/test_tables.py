import csv
import json
import os
from fractions import Fraction

import numpy as np
import pytest
import torch

import crc_torch as crc
from crc_torch.files.taxonomy import read_hierarchy
from tests.forms import ARRAY_FORMS, QA_FORMS, TABLE_FORMS, save_table
from tests.reference import exact_threshold
from tests.task_cases import PARENT, TASKS, TREE

RNG = np.random.default_rng(0)
SCORES, LABELS = RNG.random((20, 4)).round(4), RNG.random((20, 4)) < 0.5
CLASSES = ["cat", "traffic light", "café", "=SUM(A1)"]
EXPECTED = exact_threshold(
    [s[y].tolist() for s, y in zip(SCORES, LABELS, strict=True)], Fraction(1, 5)
)[0]


def files(folder, **options):
    scores = save_table(folder / "s.csv", SCORES, CLASSES, **options)
    return "--scores", scores, "--labels", save_table(folder / "l.csv", LABELS, CLASSES, **options)


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_every_form_of_table(calibrate, form, tmp_path):
    result = calibrate("multilabel", *files(tmp_path, **TABLE_FORMS[form]))
    assert (result.threshold, result.n + result.n_skipped) == (EXPECTED, 20)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("file,labels\n", lambda i, names: f"img{i}.jpg,{';'.join(names)}\n"),
        ("", lambda i, names: f"img{i}.jpg,{'|'.join(names)}\n"),
        ("file;labels\n", lambda i, names: f'img{i}.jpg;"{", ".join(names)}"\n'),
        ("", lambda i, names: ",".join([f"img{i}.jpg", *names]) + "\n"),
        (
            "file,label\n",
            lambda i, names: "".join(f"img{i}.jpg,{name}\n" for name in names or [""]),
        ),
    ],
)
def test_labels_as_class_names(calibrate, header, row, tmp_path):
    arguments = files(tmp_path, ids="file")
    rows = [
        row(i, [c for c, true in zip(CLASSES, LABELS[i], strict=True) if true]) for i in range(20)
    ]
    (tmp_path / "l.csv").write_text(header + "".join(rows[::-1]), "utf-8")
    assert calibrate("multilabel", *arguments).threshold == EXPECTED


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("s.csv", str(SCORES[5, 1]), "", "line 7, column 3: the cell is empty"),
        ("s.csv", str(SCORES[0, 1]), "n/a", "'n/a' is not a number"),
        ("s.csv", str(SCORES[5, 1]), "nan", "NaN"),
        ("s.csv", str(SCORES[5, 1]), '"1,234"', "ambiguous"),
        ("s.csv", str(SCORES[5, 1]), "0.1,0.2", "line 7 has 6"),
        ("l.csv", "img7.jpg", "img77.jpg", "img77.jpg"),
        ("l.csv", "img7.jpg", "img8.jpg", "repeated"),
        ("l.csv", "cat", "dog", "dog"),
        ("s.csv", "img19.jpg", "Mean", "line 21: a summary"),
    ],
)
def test_ambiguous_tables_are_named(calibrate, file, old, new, message, tmp_path):
    arguments, path = files(tmp_path, ids="file"), tmp_path / file
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    refusal = calibrate("multilabel", *arguments, status=2)
    assert message in refusal and file in refusal


def test_swapped_tables_are_told(calibrate, tmp_path):
    _, scores, _, labels = files(tmp_path)
    assert "swapped" in calibrate("multilabel", "--scores", labels, "--labels", scores, status=2)


def test_predictions_follow_class_names_and_stay_text(cli, calibrate, tmp_path):
    calibrate("multilabel", *files(tmp_path), "--per-class", alpha=0.4)
    cuts = [part.threshold for part in crc.Calibration.load(tmp_path / "c.json").parts]
    moved = save_table(tmp_path / "new.csv", SCORES[:, ::-1], CLASSES[::-1])
    for out in ("p.csv", "p.npy", "p.jsonl"):
        cli("predict", tmp_path / "c.json", "--scores", moved, "--out", tmp_path / out)
    expected = np.greater_equal(SCORES, cuts)
    header, *rows = csv.reader((tmp_path / "p.csv").read_text("utf-8-sig").splitlines())
    assert header == ["id", *CLASSES[:3], "'=SUM(A1)"]
    assert np.array_equal(np.array(rows, int)[:, 1:], expected)
    assert np.array_equal(np.load(tmp_path / "p.npy"), expected)
    first = json.loads((tmp_path / "p.jsonl").read_text("utf-8").splitlines()[0])
    assert first["labels"] == np.array(CLASSES)[expected[0]].tolist()
    printed = cli(
        "evaluate", tmp_path / "c.json", "--scores", moved, "--labels", tmp_path / "p.csv", "--json"
    )
    assert json.loads(printed)["risk"] == 0


@pytest.mark.parametrize("suffix", ARRAY_FORMS)
def test_every_form_of_array(calibrate, suffix, tmp_path):
    paths = [tmp_path / f"{name}{suffix}" for name in "sl"]
    for path, values in zip(paths, (SCORES, LABELS), strict=True):
        ARRAY_FORMS[suffix](path, values)
    arguments = ("--scores", paths[0], "--labels", paths[1])
    assert calibrate("multilabel", *arguments).threshold == EXPECTED
    paths[0].write_bytes(paths[0].read_bytes()[:200])
    assert paths[0].name in calibrate("multilabel", *arguments, status=2)


def test_archives_need_a_key_and_nothing_is_unpickled(calibrate, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "both.npz", first=SCORES, second=LABELS)
    np.save(tmp_path / "trap.npy", np.array([Trap()]))
    torch.save(Trap(), tmp_path / "trap.pt")
    with (tmp_path / "huge.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    messages = {
        "both.npz": "first, second",
        "both.npz:third": "first, second",
        "trap.npy": "pickled",
        "trap.pt": "pickled",
        "huge.npy": "limit",
        "none.npy": "no such",
    }
    for name, message in messages.items():
        assert message in calibrate(
            "multilabel",
            "--scores",
            tmp_path / name,
            "--labels",
            tmp_path / "both.npz:second",
            status=2,
        )
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("form", QA_FORMS)
def test_every_form_of_answers(cli, calibrate, form, tmp_path):
    task = TASKS["qa"](20)
    questions = [
        (f"Q{i}?", gold, found)
        for i, (found, gold) in enumerate(zip(task.outputs, task.targets, strict=True))
    ]
    arguments, predictor = QA_FORMS[form](tmp_path, questions), task.make(alpha=0.2)
    assert calibrate("qa", *arguments).threshold == pytest.approx(
        predictor.calibrate(task.batches()).threshold
    )
    cli("predict", tmp_path / "c.json", *arguments[:2], "--out", tmp_path / "p.json")
    written = json.loads((tmp_path / "p.json").read_text())
    assert [{a["text"] for a in record["answers"]} for record in written] == task.members(
        predictor(task.outputs)
    )


@pytest.mark.parametrize(
    ("edge", "encoding", "labels"),
    [
        ("{} {}", "utf-8-sig", "{i},{y}"),
        ("{}\t{}", "utf-16", "x{i},{name}"),
        ("{},{}", "utf-8", "{y}"),
    ],
)
def test_hierarchy_files_and_a_self_sufficient_calibration(
    cli, calibrate, edge, encoding, labels, tmp_path
):
    task, tree, classes = TASKS["hierarchical"](20), tmp_path / "tree.txt", tmp_path / "classes.txt"
    tree.write_text("".join(edge.format(p, c) + "\r\n" for c, p in PARENT.items()), encoding)
    classes.write_text("".join(f"{c} letter {c.upper()}\r\n" for c in "abcde"), encoding)
    np.save(tmp_path / "s.npy", task.outputs)
    rows = [labels.format(i=i, y=y, name="abcde"[y]) for i, y in enumerate(task.targets.tolist())]
    (tmp_path / "l.csv").write_text("\n".join(["file,label" if "," in labels else "label", *rows]))
    arguments = (
        "--scores",
        tmp_path / "s.npy",
        "--labels",
        tmp_path / "l.csv",
        "--hierarchy",
        tree,
        "--classes",
        classes,
    )
    predictor = task.make(alpha=0.2)
    assert (
        calibrate("hierarchical", *arguments).threshold
        == predictor.calibrate(task.batches()).threshold
    )

    tree.write_text("".join(f"{c} {p}\n" for c, p in PARENT.items()))
    assert "parent first" in calibrate("hierarchical", *arguments, status=2)
    cli("predict", tmp_path / "c.json", *arguments[:2], "--out", tmp_path / "p.json")
    written = json.loads((tmp_path / "p.json").read_text())
    assert [r["node"] for r in written] == [
        predictor.hierarchy.ids[v] for v in predictor(task.outputs).node
    ]
    predictor.calibration = crc.Calibration.load(tmp_path / "c.json")


@pytest.mark.parametrize(
    ("scores", "labels"),
    [
        ("file,index,cat,dog/b,0,0.2,0.8/a,1,0.9,0.1", "file,index,cat,dog/a,0,1,0/b,1,0,1"),
        ("id,path,cat,dog/1,b.jpg,0.2,0.8/0,a.jpg,0.9,0.1", "id,cat,dog/0,1,0/1,0,1"),
        (",who,cat,dog/0,b,0.2,0.8/1,a,0.9,0.1", "who,cat,dog/a,1,0/b,0,1"),
        ("# cat dog/0.9,0.1/0.2,0.8", "# dog cat/0 1/1 0"),
        ("V1,V2/0.9,0.1/0.2,0.8", "cat,case/1,0/0,1"),
        ("id,cat,dog/z,0.1,0.1/a,0.9,0.1/b,0.2,0.8", "id,labels/z,[]/b,['dog']/a,['cat']"),
        ("id,cat,dog/a,0.9,0.1/b,0.2,0.8", "b dog/a cat"),
        ("18,3/0.9,0.1/0.2,0.8", "0,1/1,0/0,1"),
        ("id,cat,dog,notes/a,0.9,0.1,ok/b,0.2,0.8,", "id,cat,dog,by/b,0,1,me/a,1,0,me"),
        ("id,cat,dog/a,0.9,0.1/b,0.2,0.8", "labels,id,split/dog,b,val/cat,a,val"),
        ("id,caf\u00e9,dog/a,0.9,0.1/b,0.2,0.8", "id,label,by/b,dog,me/a,cafe\u0301,me"),
        ("1.0000001,0.1/0.2,0.8", "1,0/0,1"),
    ],
)
def test_a_perfect_model_is_seen_as_one(calibrate, scores, labels, tmp_path):
    for name, text in (("s.csv", scores), ("l.csv", labels)):
        (tmp_path / name).write_text(text.replace("/", "\n"), "utf-8")
    result = calibrate(
        "multilabel", "--scores", tmp_path / "s.csv", "--labels", tmp_path / "l.csv", alpha=0.4
    )
    assert (result.threshold, result.n, result.settings["unit"]) == (0.8, 2, "probability")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.json", json.dumps([{"parent": p, "child": c} for c, p in PARENT.items()])),
        ("t.json", json.dumps({"edges": [[p, c] for c, p in PARENT.items()]})),
        ("t.json", json.dumps(PARENT | {"r": None})),
        ("t.csv", "parent,child\nNA,r\n" + "".join(f"{p},{c}\n" for c, p in PARENT.items())),
        ("t.csv", ",child,parent\n" + "".join(f"0,{c},{p}\n" for c, p in PARENT.items())),
        ("t.txt", "".join(f'"{p}"  "{c}"\n' for c, p in PARENT.items())),
    ],
)
def test_every_way_to_list_edges_gives_one_tree(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    (tmp_path / "classes.txt").write_text('"class"\n"a"\n"b"\n"c"\n"d"\n"e"\n')
    assert (
        read_hierarchy(tmp_path / name, tmp_path / "classes.txt").description()
        == TREE.description()
    )


def test_numeric_class_ids_are_not_mistaken_for_positions(calibrate, tmp_path):
    def attempt(ids, status):
        texts = {"t": [f"r {i}" for i in ids], "c": ids, "s": ["0.9,0.1", "0.2,0.8"], "l": ids}
        for name, rows in texts.items():
            (tmp_path / name).write_text("\n".join(rows))
        flags = {"--hierarchy": "t", "--classes": "c", "--scores": "s", "--labels": "l"}
        arguments = [x for flag, name in flags.items() for x in (flag, tmp_path / name)]
        return calibrate("hierarchical", *arguments, alpha=0.4, status=status)

    assert attempt(["7", "3"], 0).lambda_hat == 0
    assert "ids or column positions" in attempt(["1", "0"], 2)


def test_a_misspelt_parent_is_noted(tmp_path):
    (tmp_path / "t.txt").write_text("all pet\npet cat\nPet dog\n")
    with pytest.warns(UserWarning, match="2 roots.*Pet, all"):
        crc.read_hierarchy(tmp_path / "t.txt", ["cat", "dog"])


def test_unknown_label_names_are_not_passed_over_for_a_column_of_numbers(calibrate, tmp_path):
    texts = {
        "t": "r a\nr b",
        "c": "a\nb",
        "s": "0.9,0.1\n0.2,0.8",
        "l": "id,label,fold\nx,A1,0\ny,B1,1",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    flags = {"--hierarchy": "t", "--classes": "c", "--scores": "s", "--labels": "l"}
    arguments = [x for flag, name in flags.items() for x in (flag, tmp_path / name)]
    assert "'A1'" in calibrate("hierarchical", *arguments, alpha=0.4, status=2)
