"""Predicted nodes and their losses, against a walk up the tree."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import crc_torch as crc
from tests.reference import hierarchical_loss, hierarchical_node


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


def test_labels_and_widths_are_checked():
    predictor = crc.HierarchicalPredictor(None, crc.Hierarchy.from_edges([(9, 0), (9, 1)], [0, 1]))
    for label in (2, -1):
        with pytest.raises(ValueError, match="out of range"):
            predictor.calibrate([(torch.zeros(1, 2), [label])])
    with pytest.raises(ValueError, match="2 classes"):
        predictor.calibrate([(torch.zeros(1, 3), [0])])


@pytest.mark.filterwarnings("ignore:The scores and labels may not")  # They are random.
def test_twenty_one_thousand_classes():
    edges = [((i - 1) // 4, i) for i in range(1, 28001)]
    tree = crc.Hierarchy.from_edges(edges, range(7000, 28001))
    logits, labels = torch.randn(40, 21001) * 5, torch.randint(21001, (40,))
    predictor = crc.HierarchicalPredictor(None, tree, alpha=0.3)
    risk = predictor.calibrate([(logits, labels)]).empirical_risk
    assert 0.2 < risk < 0.3
    assert sum(buffer.numel() for buffer in tree.buffers()) < 20 * 21001
