"""Label tables, taxonomies and answers as public data sets lay them out."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import crc_torch as crc
from crc_torch.files.tables.table import read_table
from tests.forms import TABLE_FORMS, save_table
from tests.reference import cut

RNG, N = np.random.default_rng(0), 260  # more rows than the top that is sniffed
NAMES = ["Edema", "Pleural Effusion", "Mass", "NA2"]
Y = RNG.random((N, 4)) < 0.3
Y[:3] = False
S = (1 / (1 + np.exp(1.5 - 3 * Y - RNG.normal(size=Y.shape)))).round(6)
IDS = ["007", "7", "NA", *(f"im{i}" for i in range(3, N))]
RIGHT = cut([s[y] for s, y in zip(S, Y, strict=True)])
SCORES, WIDE = (pd.DataFrame(x, pd.Index(IDS, name="image"), NAMES) for x in (S, Y.astype(int)))


def joined(words, between="|", none=""):
    return [between.join(np.array(words, str)[row]) or none for row in Y]


def cells(**columns):
    return pd.DataFrame(columns, WIDE.index)


def long(flag="Confidence", words=(0, 1), **more):
    rows = WIDE.stack().rename_axis(["image", "LabelName"]).rename(flag).reset_index()
    rows[flag] = np.array(words)[rows[flag]]
    return rows.assign(**more)[["image", *more, "LabelName", flag]].set_index("image")


@pytest.fixture
def run(calibrate, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def attempt(labels, options="", scores=SCORES, doubt=None, status=0, task="multilabel"):
        files = []
        for flag, table in (("scores", scores), ("labels", labels)):
            name = flag + (".npy" if isinstance(table, np.ndarray) else ".csv")
            if isinstance(table, np.ndarray):
                np.save(name, table)
            else:
                Path(name).write_text(table if isinstance(table, str) else table.to_csv())
            files += [f"--{flag}", name]
        result = calibrate(task, *files, *shlex.split(options), status=status)
        if status == 0:
            assert doubt in cli.err if doubt else not cli.err
            attempt.told = cli.out
            again = options if "--where" in options or "position" in options else ""
            cli("evaluate", "c.json", *files, "--json", *shlex.split(again))
            assert json.loads(cli.out)["risk"] == pytest.approx(result.empirical_risk)
            cli("predict", "c.json", *files[:2], "--out", "p.csv")
        return result

    return attempt


LAYOUTS = {
    "a column between": cells(split="val", fold=np.arange(N) % 5, labels=joined(NAMES)),
    "no finding": cells(found=joined(NAMES, none="No Finding"), visit=0, view="PA"),
    "python lists": cells(tags=[str(np.array(NAMES)[row].tolist()) for row in Y]),
    "numbers": cells(Target=joined(range(4), " ")),
    "numbers from 1": cells(age=40, labels=joined(range(1, 5), ",")),
    "number lists": cells(y=[str(np.flatnonzero(row).tolist()) for row in Y]),
    "marks in one cell": cells(y=[str(row) for row in Y.astype(int)]),
    "tuples": cells(tags=[str(tuple(np.array(NAMES)[row].tolist())) for row in Y]),
    "letters": long("present", ("N", "Y")),
    "long with numbers": long("label")
    .rename(columns={"LabelName": "class_id"})
    .replace({name: k for k, name in enumerate(NAMES)}),
    "open images": long(Source="verification"),
    "flag words": long("status", ("absent", "present")),
    "long, -1 and 1": long("value", (-1, 1)),
    "patient columns": WIDE.assign(Sex="F", Age=[None, *range(1, N)], Extra=1).iloc[:, ::-1],
    "blanks": WIDE.where(Y),
    "-1 and 1": 2 * WIDE - 1,
    "prefix": WIDE.add_prefix("label_"),
    "underscores": WIDE.rename(columns=lambda name: name.replace(" ", "_").upper()),
    "extensions": WIDE.rename(index=lambda name: f"val/{name}.jpg"),
    "id last": WIDE.reset_index().set_index(NAMES),
    "text on two lines": WIDE.assign(comment='a "b",\nc').iloc[:, ::-1],
    "splits": pd.concat(
        [WIDE.assign(split="val"), WIDE.add_prefix("t", axis=0).assign(split="train")]
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_with_one_reading_need_no_option(run, layout):
    result = run(LAYOUTS[layout].sample(frac=1, random_state=0))
    assert (result.threshold, result.n + result.n_skipped) == (RIGHT, N)
    assert pd.read_csv("p.csv", dtype=str, keep_default_na=False)["id"].tolist() == IDS


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_a_long_table_is_read_bit_for_bit(form, tmp_path):
    values = RNG.random((300, 3)) * [1, 1e-7, 1]
    path = save_table(tmp_path / "s.csv", values, NAMES[:3], **TABLE_FORMS[form])
    with pytest.warns(UserWarning) if form == "windows" else np.errstate():
        assert np.array_equal(read_table(str(path)).values, values)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f"{S[250, 1]}", "", "line 252, column 3: the cell is empty"),
        (f"{S[250, 1]}", "x", "line 252, column 3: 'x' is not"),
        (f"{S[250, 1]}", "1,2", "line 252 has 6 cells"),
        (f"{S[250, 1]},", "", "line 252 has 4 cells"),
    ],
)
def test_a_fault_far_down_is_found_by_its_line(run, old, new, message):
    assert message in run(WIDE, scores=SCORES.to_csv().replace(old, new), status=2)


def test_a_row_cut_short_is_not_read_as_blanks(run):
    assert "line 261 has 3 cells" in run(WIDE.to_csv()[:-5], status=2)


@pytest.mark.parametrize("labels", [WIDE, LAYOUTS["no finding"], LAYOUTS["numbers"]])
@pytest.mark.parametrize("name", ["prob_{}", "{} (p)", "pred.{}.score"])
def test_score_columns_with_an_affix(run, labels, name):
    assert run(labels, scores=SCORES.rename(columns=name.format)).threshold == RIGHT


def test_score_columns_that_only_count(run):
    assert run(WIDE, scores=SCORES.set_axis([f"p{k}" for k in range(4)], axis=1)).threshold == RIGHT


def test_one_file_with_scores_and_labels(run):
    both = SCORES.add_prefix("prob_").join(WIDE.add_prefix("true_"))
    assert run(both, scores=both).threshold == RIGHT
    both = SCORES.add_prefix("net_").join(WIDE)
    assert "--score-columns" in run(both, scores=both, status=2)
    assert run(both, "--score-columns net_*", scores=both).threshold == RIGHT


def test_numbered_columns_in_the_order_of_text(run):
    truth = np.tile(Y, 3) & (RNG.random((N, 12)) < 0.6)
    values = (RNG.random((N, 12)) + truth) / 2
    right = cut([s[y] for s, y in zip(values, truth, strict=True)])
    scores, labels = (
        pd.DataFrame(x, WIDE.index).add_prefix(prefix).sort_index(axis=1)
        for x, prefix in ((values, "prob_"), (truth.astype(int), "label_"))
    )
    numbers = cells(labels=[" ".join(map(str, np.flatnonzero(row))) for row in truth])
    assert run(labels, scores=scores).threshold == run(numbers, scores=scores).threshold == right
    assert run(labels, scores=values, doubt="by position").threshold == right
    run(truth, scores=scores, doubt="numbered out of order")


def test_labels_that_begin_below_the_top(run):
    table = cells(found=joined(NAMES, none="No Finding"), visit=np.arange(N) % 4)
    more = pd.DataFrame(
        {"found": "No Finding", "visit": 1}, pd.RangeIndex(1000, 1300, name="image")
    )
    assert run(pd.concat([more, table]).rename_axis("image"), "--pair-by name").threshold == RIGHT


def test_a_column_that_may_say_present_is_never_dropped_or_used_in_silence(run):
    assert (
        run(cells(labels=joined(NAMES), verified=np.arange(N) % 2), doubt="verified").threshold
        == RIGHT
    )
    assert "line 2: Confidence is '0.1'" in run(long("Confidence", (0.1, 0.9)), status=2)


def test_minus_one_beside_0_and_1_needs_its_meaning(run):
    unsure = RNG.random(Y.shape) < 0.1
    table = WIDE.mask(unsure, -1)
    assert "--minus-one" in run(table, status=2)
    for meaning, true in (
        ("unknown", Y & ~unsure),
        ("absent", Y & ~unsure),
        ("present", Y | unsure),
    ):
        right = cut([s[y] for s, y in zip(S, true, strict=True)])
        assert run(table, f"--minus-one {meaning}").threshold == right
        assert run(WIDE.mask(unsure), f"--blank {meaning}").threshold == right


def test_splits_are_chosen_by_a_filter(run):
    table = WIDE.assign(split=np.where(np.arange(N) < 100, "val", "train"), fold=np.arange(N) // 50)
    right = cut([s[y] for s, y in zip(S[:100], Y[:100], strict=True)])
    for scores in (SCORES, SCORES[:100]):
        for test in ("split=val", "fold=0|1", "split!=train,fold!=3"):
            assert run(table, f"--where {test}", scores=scores).threshold == right
    assert "--where split=val" in run(table, scores=S[:100], status=2)
    table = table.drop(columns="fold")
    for scores in (S, S[:100]):
        assert run(table, "--where split=val --pair-by position", scores=scores).threshold == right
    assert "holds train, val" in run(table, "--where split=dev", status=2)
    assert "No table has a column 'part'" in run(table, "--where part=val", status=2)
    assert "--pair-by name" in run(WIDE, scores=SCORES[:100], status=2)
    assert run(WIDE, "--pair-by name", scores=SCORES[:100]).threshold == right


def test_columns_can_be_named(run):
    table = cells(guess=joined(NAMES[::-1]), truth=joined(NAMES))
    run(table, doubt="--label-columns")
    assert run(table, "--label-columns truth").threshold == RIGHT
    other = WIDE.reset_index().set_axis(["key", *"abcd"], axis=1).set_index([IDS[::-1]])
    options = "--id-column image,key --label-columns a,b,c,d"
    assert run(other[::-1], options).threshold == RIGHT
    assert "Its columns are" in run(WIDE, "--label-columns nothing", status=2)


def test_a_flag_of_an_unknown_name_is_doubted(run):
    run(long("checked"), doubt="--label-columns 'LabelName,checked'")
    assert run(long("checked"), "--label-columns LabelName,checked").threshold == RIGHT


def test_an_example_with_no_row_in_a_long_table_has_no_label(run):
    assert run(long().query("Confidence == 1"), doubt="no row for").threshold == RIGHT


def test_names_that_are_no_classes_are_mapped(run):
    table = cells(labels=joined(["Oedema", *NAMES[1:]], none="Clear"))
    assert "--label-map" in run(table, status=2)
    assert run(table, "--label-map Oedema=Edema,Clear=none").threshold == RIGHT
    table["labels"] += "|Hernia"
    assert run(table, "--label-map Oedema=Edema,*=none").threshold == RIGHT


def test_an_index_that_only_one_file_kept(run):
    labels, order = pd.DataFrame(Y.astype(int), columns=NAMES), RNG.permutation(N)
    in_step, by_id = (pd.DataFrame(x, columns=NAMES) for x in (S[order], S))
    for scores in (in_step, S[order]):
        assert run(labels.iloc[order], scores=scores, doubt="by position").threshold == RIGHT
    assert run(labels.iloc[order], scores=by_id).threshold == RIGHT
    assert run(labels.iloc[order], "--pair-by name", scores=S).threshold == RIGHT
    assert run(labels.iloc[order].set_axis(order + 99), scores=in_step).threshold == RIGHT
    assert "say which" in run(labels.iloc[order], scores=RNG.random(S.shape), status=2)


def test_pairs_of_probabilities_are_told_how_to_convert(run):
    assert "x[..., 1].T" in run(Y, scores=np.stack([1 - S.T, S.T], -1), status=2)


PARENT = {f"sp{k}": f"genus{k // 2}" for k in range(8)} | {
    f"genus{k}": f"family{k // 2}" for k in range(4)
}
PARENT |= {"family0": "life", "family1": "life"}
CLASSES, NODES = [f"sp{k}" for k in range(8)], [*PARENT, "life"]
NUMBER = {node: 10 + k for k, node in enumerate(NODES)}
RANKS = [{"family": PARENT[PARENT[c]], "genus": PARENT[c], "species": c} for c in CLASSES]


def below(node):
    return [child for child in PARENT if PARENT[child] == node]


def nested(node, key, children):
    return {key: node} | (
        {children: [nested(c, key, children) for c in below(node)]} if below(node) else {}
    )


def homonyms(node):
    name = f"genus{int(node[-1]) % 2}" if node.startswith("genus") else node
    return {name: [homonyms(child) for child in below(node)]} if below(node) else node


def sheet(records, **options):
    return pd.DataFrame(records).to_csv(**{"index": False} | options)


TREES = {
    "child_ids.json": [
        {"id": f"/m/{n}", "name": n, "child_ids": [f"/m/{c}" for c in below(n)]} for n in NODES
    ],
    "parent_id.json": [
        {"id": NUMBER[n], "name": n, "parent_id": NUMBER.get(PARENT.get(n))} for n in NODES
    ],
    "keyed.json": {n: {"parent": PARENT.get(n)} for n in NODES},
    "open_images.json": nested("life", "LabelName", "Subcategory"),
    "labels.json": nested("life", "label", "children"),
    "ranks.json": {
        "categories": [
            {"id": k, "name": r["species"], "supercategory": "x"} | r for k, r in enumerate(RANKS)
        ]
    },
    "homonyms.json": homonyms("life"),
    "rank_ids.csv": sheet(
        [{"family_id": r["family"][-1], "genus_id": r["genus"][-1]} | r for r in RANKS]
    ),
    "sql.csv": sheet([{"id": n, "parent_id": PARENT.get(n, "NULL")} for n in NODES]),
    "trailing.csv": sheet(RANKS).replace("\n", ",\n"),
    "ranks.csv": sheet(RANKS),
    "upward.tsv": sheet(
        [dict(zip(("fine", "mid", "top"), [*r.values()][::-1], strict=True)) for r in RANKS],
        sep="\t",
    ),
    "parent_id.csv": sheet(
        [{"id": NUMBER[n], "parent_id": NUMBER.get(PARENT.get(n)), "name": n} for n in NODES]
    ),
    "root_zero.csv": sheet([{"ID": n, "ParentID": PARENT.get(n, 0)} for n in NODES], index=True),
}


def shape(tree):
    """The classes below each ancestor of each class."""
    paths = [tree.path(k) for k in range(tree.n_classes)]
    return [
        [[j for j, other in enumerate(paths) if node in other] for node in path] for path in paths
    ]


EXPECTED = shape(crc.Hierarchy.from_edges([(p, c) for c, p in PARENT.items()], CLASSES))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TREES)
def test_every_layout_of_taxonomy_gives_one_tree(name, tmp_path):
    content = TREES[name]
    (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
    assert shape(crc.read_hierarchy(tmp_path / name, CLASSES)) == EXPECTED


def test_one_name_under_two_parents_in_a_table_is_two_nodes(tmp_path):
    rows = [
        {"shop": r["family"], "kind": int(r["genus"][-1]) % 2, "item": r["species"]} for r in RANKS
    ]
    (path := tmp_path / "t.csv").write_text(sheet(rows))
    with pytest.warns(UserWarning, match="--ranks shop,kind"):
        assert shape(crc.read_hierarchy(path, CLASSES)) == EXPECTED
    assert shape(crc.read_hierarchy(path, CLASSES, ranks=["kind", "shop"])) != EXPECTED


def test_a_subtree_that_is_listed_twice_stays_one_node():
    with pytest.warns(UserWarning, match="1 nodes have several parents"):
        tree = crc.Hierarchy.from_nested(
            {"r": {"a": {"x": ["1", "2"]}, "b": {"x": ["1", "2"]}}}, "12"
        )
    assert [tree.ids[node] for node in tree.path(0)] == ["r", "a", "x", "1"]
    tree = crc.Hierarchy.from_nested({"r": {"cat": ["cat", "lion"]}}, ["cat", "lion"])
    assert [tree.name(node) for node in tree.path(1)] == ["r", "cat", "lion"]


def test_audiosets_ontology(data):
    records = json.loads((data / "audioset/ontology.json").read_text("utf-8"))
    leaves = [r for r in records if not r["child_ids"]]
    edges = [(r["id"], child) for r in records for child in r["child_ids"]]
    with pytest.warns(UserWarning, match="several parents"):
        right = crc.Hierarchy.from_edges(edges, [r["id"] for r in leaves]).description()
        for key in ("id", "name"):
            tree = crc.read_hierarchy(data / "audioset/ontology.json", [r[key] for r in leaves])
            assert tree.description()["parents"] == right["parents"]
    assert tree.name(0) == leaves[0]["name"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.txt", "".join(f"{k} {c}\n" for k, c in enumerate(CLASSES, 1))),
        (
            "c.csv",
            "index,mid,display_name\n"
            + "".join(f'{k},{c},"A, b"\n' for k, c in [*enumerate(CLASSES)][::-1]),
        ),
        ("k.json", json.dumps({str(k): c for k, c in [*enumerate(CLASSES, 1)][::-1]})),
        ("k.json", json.dumps({c: k for k, c in [*enumerate(CLASSES, 1)][::-1]})),
        ("c.csv", "name,index\n" + "".join(f"{c},{k}\n" for k, c in [*enumerate(CLASSES)][::-1])),
        (
            "c.csv",
            "My classes\nno,species,by,\n,,\n"
            + "".join(f"{k},{c},me,\n" for k, c in enumerate(CLASSES, 1)),
        ),
        ("k.json", json.dumps({"id2label": dict(enumerate(CLASSES))})),
    ],
)
def test_class_lists_and_labels_that_count_from_one(run, name, text):
    labels = RNG.integers(8, size=200)
    logits = 3 * np.eye(8)[labels] + RNG.normal(size=(200, 8))
    Path(name).write_text(text), Path("t.csv").write_text(TREES["ranks.csv"])
    options = {"options": f"--classes {name} --hierarchy t.csv", "task": "hierarchical"}
    tree = crc.read_hierarchy("t.csv", CLASSES)
    assert shape(crc.read_hierarchy("t.csv", name)) == EXPECTED

    def right(rows):
        predictor = crc.HierarchicalPredictor(None, tree, alpha=0.2)
        return predictor.calibrate([(logits[rows], labels[rows])])

    assert run(labels + 1, scores=logits, **options) == right(labels >= 0)
    table = pd.DataFrame({"label": labels + 1, "fold": 1})[labels < 7].reset_index(drop=True)
    assert run(table, scores=logits[labels < 7], doubt="1..=0..", **options) == right(labels < 7)


def test_json_that_is_too_deep_is_called_so(tmp_path):
    for depth in (300, 100_000):
        (tmp_path / "t.json").write_text(
            "".join(f'{{"n{i}":' for i in range(depth)) + '["a","b"]' + "}" * depth
        )
        with pytest.raises(ValueError, match=r"(too deeply,|depth is) above the limit"):
            crc.read_hierarchy(tmp_path / "t.json", ["a", "b"])


GOOD, BAD = RNG.normal(3, 1, 60).round(3), RNG.normal(0, 1, 60).round(3)
TRUE = ["" if i % 3 == 0 else f"word{i}" for i in range(60)]


@pytest.fixture
def answers(calibrate, tmp_path):
    def attempt(scores, gold, *options, status=0):
        for name, value in (("s.json", scores), ("g.json", gold)):
            (tmp_path / name).write_text(json.dumps(value))
        files = ("--scores", tmp_path / "s.json", "--labels", tmp_path / "g.json")
        return calibrate("qa", *files, *options, status=status)

    return attempt


def candidates(i, text="text", score="score", empty=""):
    return [{text: TRUE[i] or empty, score: GOOD[i]}, {text: "wrong", score: BAD[i]}]


def test_the_empty_answer_can_be_right(answers, cli):
    found = {f"q{i}": candidates(i) for i in range(60)}
    rows = [{"id": f"q{i}", "answers": {"text": [t] * bool(t)}} for i, t in enumerate(TRUE)]
    flagged = [row | {"is_impossible": not t} for row, t in zip(rows, TRUE, strict=True)]
    result = answers(found, {"data": [{"paragraphs": [{"qas": flagged}]}]})
    assert (result.threshold, result.n, cli.err) == (cut(list(GOOD[:, None])), 60, "")
    assert answers(found, rows) == result and "--unanswerable skip" in cli.err
    assert answers(found, rows, "--unanswerable", "skip").n == 40
    assert answers(found, {f"q{i}": [t] * bool(t) for i, t in enumerate(TRUE)}) == result
    blind = {f"q{i}": candidates(i, empty="guess") for i in range(60)}
    assert answers(blind, flagged).n == 40 and "--unanswerable empty" in cli.err


@pytest.mark.parametrize(
    ("record", "options"),
    [
        (lambda i: {"query": f"Q{i}", "answers": candidates(i, "answer", empty=None)}, ()),
        (lambda i: {"query": f"Q{i}", "n_best": candidates(i, "span", "confidence")}, ()),
        (
            lambda i: {
                "query": f"Q{i}",
                "answer": [TRUE[i], "no"],
                "probability": [GOOD[i], BAD[i]],
            },
            (),
        ),
        (lambda i: candidates(i, "answer"), ("--pair-by", "position")),
        (lambda i: {"n": i, "hits": candidates(i, "t", "p")}, ("--keys", "text=t,score=p,id=n")),
    ],
)
def test_candidates_under_other_keys(answers, cli, record, options):
    gold = [{"question": f"Q{i}", "n": i, "answers": [text]} for i, text in enumerate(TRUE)]
    found = list(map(record, range(60)))
    assert (answers(found, gold, *options).threshold, cli.err) == (cut(list(GOOD[:, None])), "")
    if "--keys" in options:
        assert "--keys" in answers(found, gold, status=2)


def test_candidates_are_never_their_own_gold(calibrate, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps([{"answers": candidates(1)}] * 9))
    assert "--labels" in calibrate("qa", "--scores", tmp_path / "s.json", status=2)
