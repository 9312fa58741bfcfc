"""Building a tree from edges and from nested JSON."""

import random

import pytest

import crc_torch as crc
from crc_torch.files.taxonomy import read_hierarchy


def names_on_path(tree, k):
    return [tree.name(node) for node in tree.path(k)]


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
