import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import crc_torch as crc
from crc_torch.files.taxonomy import read_hierarchy
from tests.reference import hierarchical_loss, hierarchical_node


def names_on_path(tree, k):
    return [tree.name(node) for node in tree.path(k)]


@given(st.integers(0, 2**20))
def test_sets_and_losses_match_a_walk_up_the_tree(seed):
    rng = np.random.default_rng(seed)
    parent = {f"n{i}": f"n{rng.integers(i)}" for i in range(2, rng.integers(4, 20))} | {
        "n1": "n0",
        "x": "n0",
    }
    classes = list(rng.permutation(sorted(parent.keys() - set(parent.values()))))
    tree = crc.Hierarchy.from_edges([(above, node) for node, above in parent.items()], classes)
    p, labels = rng.dirichlet([0.5] * len(classes), 12), rng.integers(len(classes), size=12)
    lambdas = [0, 0.3, 0.6, 0.9, 0.99]
    nodes = [
        [hierarchical_node(parent, classes, row, lam) for lam in lambdas] for row in p.tolist()
    ]
    expected = [
        [float(hierarchical_loss(parent, classes, node, label)) for node in row]
        for row, label in zip(nodes, labels, strict=True)
    ]
    assert np.allclose(crc.losses.hierarchical_table(p, labels, tree, lambdas), expected)
    assert np.allclose(
        crc.losses.hierarchical_table(np.log(p), labels, tree, lambdas, from_logits=True), expected
    )

    predictor = crc.HierarchicalPredictor(None, tree, alpha=0.25, from_logits=False, grid=lambdas)
    lam, sets = predictor.calibrate([(p, labels)]).lambda_hat, predictor(p)
    for row, node, leaves in zip(p.tolist(), *sets, strict=True):
        assert tree.ids[node] == (hierarchical_node(parent, classes, row, lam) if lam < 1 else "n0")
        assert leaves.tolist() == [int(node) in tree.path(k) for k in range(len(classes))]


def test_masses_very_near_one_stay_apart():
    tree = crc.Hierarchy.from_edges([("r", "a"), ("r", "b")], ["a", "b"])
    logits = torch.stack([torch.linspace(30, 48, 19), torch.zeros(19)], dim=1)
    predictor = crc.HierarchicalPredictor(None, tree, alpha=0.25)
    result = predictor.calibrate([(logits, torch.ones(19, dtype=torch.long))])
    assert result.threshold == pytest.approx(np.exp(-44), rel=1e-5)
    assert predictor(logits).leaves[:, 1].tolist() == [True] * 15 + [False] * 4


def test_the_choice_of_parent_ignores_the_order_of_edges():
    edges = [
        ("r", "b"),
        ("r", "a"),
        ("a", "deep"),
        ("deep", "x"),
        ("r", "x"),
        ("b", "y"),
        ("a", "y"),
    ]
    for seed in range(5):
        random.Random(seed).shuffle(edges)
        with pytest.warns(UserWarning, match="2 nodes have several parents"):
            tree = crc.Hierarchy.from_edges(edges, ["x", "y"])
        assert [names_on_path(tree, k) for k in (0, 1)] == [
            ["r", "a", "deep", "x"],
            ["r", "a", "y"],
        ]


def test_nodes_are_keyed_by_id_and_roots_are_joined():
    edges, names = [("bird", 1), ("machine", 2)], {1: "crane", 2: "crane"}
    tree = crc.Hierarchy.from_edges(edges, [1, 2], names=names)
    assert [names_on_path(tree, k) for k in (0, 1)] == [
        ["root", "bird", "crane"],
        ["root", "machine", "crane"],
    ]


def test_a_class_above_other_classes_keeps_a_leaf_of_its_own():
    tree = crc.Hierarchy.from_edges(
        [("r", "dog"), ("dog", "pug"), ("r", "cat")], ["dog", "pug", "cat"]
    )
    assert tree.path(0)[:-1] == tree.path(1)[:-1]
    assert names_on_path(tree, 1) == ["r", "dog", "pug"]


def test_plain_nested_json():
    tree = crc.Hierarchy.from_nested(
        {"pet": {"dog": ["pug", "collie"], "cat": None}}, ["cat", "pug", "collie"]
    )
    assert (tree.depth, names_on_path(tree, 2)) == (2, ["pet", "dog", "collie"])


@pytest.mark.parametrize(
    ("edges", "classes", "message"),
    [
        ([("a", "b"), ("b", "a"), ("a", "x"), ("a", "y")], "xy", "cycle"),
        ([("a", "x"), ("a", "y")], "xyz", "'z'"),
        ([("a", "x"), ("a", "y")], "xyx", "same id"),
        ([(i, i + 1) for i in range(5000)] + [(0, "y")], [5000, "y"], "depth"),
    ],
)
def test_bad_hierarchies_are_refused(edges, classes, message):
    with pytest.raises(ValueError, match=message):
        crc.Hierarchy.from_edges(edges, classes)


def test_labels_and_widths_are_checked():
    predictor = crc.HierarchicalPredictor(None, crc.Hierarchy.from_edges([(9, 0), (9, 1)], [0, 1]))
    for label in (2, -1):
        with pytest.raises(ValueError, match="out of range"):
            predictor.calibrate([(torch.zeros(1, 2), [label])])
    with pytest.raises(ValueError, match="2 classes"):
        predictor.calibrate([(torch.zeros(1, 3), [0])])


def test_twenty_one_thousand_classes():
    edges = [((i - 1) // 4, i) for i in range(1, 28001)]
    tree = crc.Hierarchy.from_edges(edges, range(7000, 28001))
    logits, labels = torch.randn(40, 21001) * 5, torch.randint(21001, (40,))
    predictor = crc.HierarchicalPredictor(None, tree, alpha=0.3)
    risk = predictor.calibrate([(logits, labels)]).empirical_risk
    assert 0.2 < risk < 0.3
    assert sum(buffer.numel() for buffer in tree.buffers()) < 20 * 21001


@pytest.mark.filterwarnings("ignore:The hierarchy is not a tree")
@pytest.mark.parametrize(
    ("file", "depth"),
    [("wordnet_tree.txt", 18), ("wordnet_hierarchy.json", 14), ("wordnet.is_a.txt", 18)],
)
def test_the_real_hierarchies_load(data, file, depth):
    folder = data / "imagenet"
    tree = read_hierarchy(folder / file, folder / "synset_words.txt", names=folder / "words.txt")
    assert (tree.n_classes, tree.depth) == (1000, depth)
    assert "terrier" in names_on_path(tree, 187)
