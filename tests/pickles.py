"""Objects that were saved whole in the middle of a pass, and what their release did with them.

``PYTHONPATH=<a release> python tests/pickles.py tests/samples/<name>.pt`` writes a sample.
"""

import copy
import sys
import warnings

import torch
from torch import nn

import crc_torch as crc


def predictors():
    """Yield a name, a new predictor, its inputs and its targets."""
    torch.manual_seed(0)
    x = torch.randn(60, 4)
    tags = x + torch.randn(60, 4) > 0
    classes = (x + torch.randn(60, 4)).argmax(1)
    images = torch.randn(60, 1, 3, 3)
    masks = images[:, 0] + torch.randn(60, 3, 3) > 0
    edges = [("r", "p"), ("r", "q"), ("p", "a"), ("p", "b"), ("q", "c"), ("q", "d")]
    tree = crc.Hierarchy.from_edges(edges, list("abcd"))

    def multilabel(**options):
        return crc.MultilabelPredictor(nn.PReLU(), alpha=0.3, **options), x, tags

    def segmentation(**options):
        return crc.SegmentationPredictor(nn.PReLU(), alpha=0.3, **options), images, masks

    yield "exact", *multilabel()
    yield "grid", *multilabel(grid=21)
    yield "each class", *multilabel(per_class=True)
    yield "each class on a grid", *multilabel(per_class=True, grid=21)
    yield "quantile", *multilabel(guarantee=crc.Quantile(beta=0.6), grid=21)
    yield "high probability", *multilabel(guarantee=crc.HighProbability(delta=0.3))
    yield "masks", *segmentation()
    yield "smoothed", *segmentation(transform=crc.transforms.Smooth(sigma=1))
    yield "tree", crc.HierarchicalPredictor(nn.PReLU(), tree, alpha=0.2), x, classes
    if hasattr(crc, "ClassificationPredictor"):
        yield "classes", crc.ClassificationPredictor(nn.PReLU(), alpha=0.3), x, classes
        yield "labels", crc.ClassificationPredictor(alpha=0.4, per_class=True), x, classes
        yield "clusters", *multilabel()
        yield "groups", *multilabel(grid=21)


def update(name, predictor, inputs, targets):
    ids = {name: [i % 2 if name == "groups" else i // 2 for i in range(len(inputs))]}
    with torch.no_grad():
        outputs = inputs if predictor.model is None else predictor.model(inputs)
    predictor.update(outputs, targets, **ids if name in ("clusters", "groups") else {})


def sets(name, predictor, inputs):
    predicted = predictor(inputs, groups=0) if name == "groups" else predictor(inputs)
    return predicted.node if name == "tree" else predicted


def finish(name, predictor, inputs, targets):
    """Add the rest of the pass, and return what the predictor then gives."""
    update(name, predictor, inputs, targets)
    result = predictor.compute()
    return result.n, result.empirical_risk, sets(name, predictor, inputs)


def sample():
    cases = {}
    for name, predictor, inputs, targets in predictors():
        update(name, predictor, inputs[:30], targets[:30])
        predictor.compute()
        rest = (inputs[30:].clone(), targets[30:].clone())
        cases[name] = {
            "predictor": predictor,
            "rest": rest,
            "sets": sets(name, predictor, rest[0]),
            "finished": finish(name, copy.deepcopy(predictor), *rest),
        }
    calibrator = crc.Calibrator([0.0, 1.0, 2.0])
    calibrator.update(torch.tensor([[1.0, 0.5, 0.0]] * 4))
    return {"predictors": cases, "calibrator": calibrator}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.save(sample(), sys.argv[1])
