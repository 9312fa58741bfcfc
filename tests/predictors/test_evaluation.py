"""An evaluation that a reviewer can sign."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import crc_torch as crc


def tags(n, shift=0.0):
    truth = torch.rand(n, 6) < 0.3
    return torch.randn(n, 6) + (2 - shift) * truth, truth


@pytest.mark.parametrize(
    "guarantee", [None, crc.Quantile(beta=0.8), crc.HighProbability(delta=0.1)]
)
def test_luck_is_not_called_a_broken_promise_and_a_shift_is(guarantee):
    predictor, test, alarms = crc.MultilabelPredictor(guarantee=guarantee), [tags(5000)], 0
    for _ in range(40):
        predictor.calibrate([tags(150)])
        alarms += predictor.evaluate(test).too_high
    assert alarms <= 4
    shifted = predictor.evaluate([tags(300, shift=1.5)])
    assert shifted.too_high and "above α to be chance" in str(shifted)


def test_the_interval_is_by_cluster():
    scores, truth = tags(30)
    patients = torch.arange(30).repeat(20)
    slices = [(scores.repeat(20, 1), truth.repeat(20, 1), patients)]
    plain, predictor = (
        crc.MultilabelPredictor(),
        crc.MultilabelPredictor(fields=crc.Fields(cluster=2)),
    )
    predictor.calibrate(slices), plain.calibrate([(scores, truth)])
    assert predictor.evaluate(slices).interval == pytest.approx(
        plain.evaluate([(scores, truth)]).interval
    )


def test_examples_classes_groups_and_false_alarms():
    (scores, truth), predictor = tags(200), crc.MultilabelPredictor()
    names, sites = [f"{i}.png" for i in range(200)], ["a"] * 120 + ["b"] * 80
    scores[120:] -= 2
    predictor.calibrate([(scores[:120], truth[:120])])
    predictor.fields = crc.Fields(group="site")
    found = predictor.evaluate([{"x": scores, "y": truth, "path": names, "site": sites}])
    sets = predictor(scores)
    missed, empty = truth & ~sets, ~truth.any(1)
    losses = missed.sum(1).double() / truth.sum(1)
    assert found.names == tuple(names) and np.allclose(found.losses, losses, equal_nan=True)
    assert found.worst(1) == [(names[losses.nan_to_num().argmax()], 1.0)]
    assert found.pooled_risk == pytest.approx(missed.sum().item() / truth.sum().item())
    assert found.false_alarms == pytest.approx(sets[empty].any(1).double().mean().item())
    assert (found.classes[4].n, found.classes[4].risk) == (
        truth[:, 4].sum(),
        pytest.approx(missed[:, 4].sum().item() / truth[:, 4].sum().item()),
    )
    assert found.groups["b"].risk == pytest.approx(losses[120:].nanmean().item())
    assert [group.too_high for group in found.groups.values()] == [False, True]


def test_under_shift_the_luck_is_that_of_the_effective_n():
    def draw(n, mean):
        z = torch.randn(n, 1) + mean
        return torch.cat([z, torch.randn(n, 9) / 2 - z], 1), torch.arange(10).expand(n, 10) > 0

    guarantee = crc.CovariateShift(lambda x: (1.5 * x[:, 0]).exp())
    predictor, test, alarms = (
        crc.MultilabelPredictor(alpha=0.2, guarantee=guarantee),
        [draw(4000, 1.5)],
        0,
    )
    for _ in range(40):
        predictor.calibrate([draw(1000, 0)])
        alarms += predictor.evaluate(test).too_high
    assert alarms <= 5


def test_a_path_for_the_whole_batch_is_no_name():
    (scores, truth), predictor = tags(50), crc.MultilabelPredictor()
    batch = {"x": scores, "y": truth, "path": ["volume.nii"]}
    predictor.calibrate([batch])
    assert predictor.evaluate([batch]).names[:2] == ("0", "1")


@pytest.mark.parametrize(
    ("key", "word"),
    [
        ("patients", "patient"),
        ("PatientID", "patient"),
        ("series", "series"),
        ("SeriesInstanceUID", "cluster"),
    ],
)
def test_the_sentence_calls_a_cluster_by_its_key(key, word):
    (scores, truth), predictor = tags(50), crc.MultilabelPredictor(fields=crc.Fields(cluster=key))
    assert predictor.calibrate([{"x": scores, "y": truth, key: range(50)}]).cluster == word


def classes(each, signal=2.0):
    """Fifty classes, each with that many examples."""
    labels = torch.arange(50).repeat(each)
    return [(torch.randn(len(labels), 50) + signal * torch.eye(50)[labels], labels)]


def test_many_small_classes_share_the_chance_of_a_false_verdict():
    predictor = crc.ClassificationPredictor(per_class=True, check_alignment=False)
    alarms = 0
    seen = 0
    shifted = classes(200, signal=torch.tensor([-0.5] + [2.0] * 49))
    for _ in range(60):
        predictor.calibrate(classes(19))
        alarms += predictor.evaluate(classes(200)).too_high
        evaluation = predictor.evaluate(shifted)
        seen += evaluation.parts[0].too_high
    assert alarms <= 3 and seen >= 57
    names = ["melanoma", *map(str, range(49))]
    assert "not kept for melanoma:" in evaluation.findings(names)[1]
    assert "in the worst class" in str(evaluation)


def test_many_groups_of_clusters_are_each_judged_by_their_own_n():
    def draw(sizes, shift=0.0):
        site = torch.repeat_interleave(torch.tensor(sizes))
        patient = torch.arange(len(site)).repeat_interleave(3)
        scores = (torch.randn(len(site)) - shift * (site == 19))[patient]
        return [{"x": scores, "y": torch.ones(len(scores)), "p": patient, "s": site[patient]}]

    fields = crc.Fields(inputs="x", targets="y", cluster="p", group="s")
    predictor = crc.MultilabelPredictor(fields=fields, check_alignment=False)
    test = draw([150] * 20)
    alarms = 0
    for _ in range(40):
        predictor.calibrate(draw([10] * 19 + [500]))
        alarms += predictor.evaluate(test).too_high
    assert alarms <= 2
    assert "not kept in the groups 19:" in str(predictor.evaluate(draw([150] * 20, shift=1.0)))


def test_a_mean_across_groups_is_not_judged():
    def draw():
        is_hard = torch.rand(2000) < 0.2
        side = torch.repeat_interleave(torch.where(is_hard, 10, 1))
        scores = torch.randn(len(side)) - 6 * is_hard[side]
        return [{"x": scores, "y": torch.ones(len(side)), "patient": side // 2, "side": side % 2}]

    fields = crc.Fields(inputs="x", targets="y", cluster="patient", group="side")
    predictor = crc.MultilabelPredictor(fields=fields, check_alignment=False)
    predictor.calibrate(draw())
    evaluation = predictor.evaluate(draw())
    assert evaluation.interval[0] > 0.1 and not evaluation.too_high


def test_only_what_was_guaranteed_is_called_not_kept():
    scores, truth = tags(400)
    scores[200:] -= 3
    batch = {"x": scores, "y": truth, "site": torch.arange(400) // 200, "p": torch.arange(400) // 2}
    predictor = crc.MultilabelPredictor()
    predictor.calibrate([(scores, truth)])

    predictor.fields = crc.Fields(inputs="x", targets="y", group="site")
    evaluation = predictor.evaluate([batch])
    assert not evaluation.too_high and "above α\n" in str(evaluation) + "\n"
    assert "nothing was guaranteed for this group" in str(evaluation.groups[1])

    predictor.fields = crc.Fields(inputs="x", targets="y", cluster="p")
    evaluation = predictor.evaluate([batch | {"x": scores - 5}])
    assert not evaluation.too_high and "made without clusters" in str(evaluation)

    predictor.fields = crc.Fields()
    for unguaranteed in (predictor.at(9.0), predictor.variant(9.0)):
        evaluation = unguaranteed.evaluate([(scores, truth)])
        assert not evaluation.too_high and "carries no guarantee" in str(evaluation)
        assert "at most" not in unguaranteed.calibration.guarantee


def test_under_weights_a_real_shift_is_seen():
    guarantee = crc.CovariateShift(lambda x: (0.3 * x[:, 0].clamp(-2, 2)).exp())
    predictor = crc.MultilabelPredictor(guarantee=guarantee)
    predictor.calibrate([tags(1000)])
    assert predictor.evaluate([tags(500, shift=1.0)]).too_high


def test_heavy_weights_that_calibration_missed_raise_no_false_verdict():
    """One input in 500 has the weight 105, and a score that no ordinary threshold reaches."""

    def draw(n, share):
        is_rare = torch.rand(n) < share
        return [(torch.where(is_rare, -9.0, 5.0) + torch.rand(n).round(), torch.ones(n))]

    guarantee = crc.CovariateShift(lambda x: 1 + 104 * (x < 0))
    predictor = crc.MultilabelPredictor(guarantee=guarantee)
    test = draw(3000, 0.174)
    alarms = 0
    for _ in range(60):
        predictor.calibrate(draw(1000, 0.002))
        alarms += predictor.evaluate(test).too_high
    assert alarms <= 3


def test_a_negative_loss_in_calibration_leaves_no_verdict_and_no_interval():
    predictor = crc.CustomPredictor(
        None, sets=lambda x, lam: x + 0 * lam, loss=lambda x, y: y, grid=2, alpha=0.6
    )
    predictor.calibrate([(torch.zeros(100), torch.tensor([-25.0] + [0.5] * 99))])
    evaluation = predictor.evaluate([(torch.zeros(200), torch.full((200,), 0.9))])
    assert (evaluation.too_high, evaluation.interval) == (False, None)
    assert "negative" in evaluation.not_judged


def test_a_quantile_is_judged_in_its_own_terms():
    predictor = crc.MultilabelPredictor(guarantee=crc.Quantile(beta=0.6))
    predictor.calibrate([tags(500)])
    assert "not their mean" in str(predictor.evaluate([tags(500)]))


def test_a_classifier_is_not_described_as_if_it_had_masks():
    logits = 3 * torch.randn(400, 3)
    labels = torch.multinomial(logits.softmax(1), 1)[:, 0]
    predictor = crc.ClassificationPredictor()
    predictor.calibrate(logits, labels)
    missed = (~predictor(logits)[torch.arange(400), labels]).nonzero().flatten().tolist()
    text = str(predictor.evaluate(logits, labels))
    assert "pooled" not in text
    assert f"{', '.join(map(str, missed[:5]))} and {len(missed) - 5} more." in text
    assert "a loss of at most α" not in text
    assert "The mean set size is" in text


def test_the_worst_clusters_are_named():
    scores = torch.tensor([5.0, -5.0, -5.0, -5.0, 5.0, 5.0, 0.0])
    truth = torch.tensor([1, 1, 1, 1, 1, 1, 0])
    patients = ["Ann", "Ann", "Bo", "Bo", "Cy", "Cy", "Di"]
    predictor = crc.MultilabelPredictor(fields=crc.Fields(cluster=2))
    predictor.calibrate([(torch.randn(20), torch.ones(20), torch.arange(20))])
    evaluation = predictor.evaluate([(scores, truth, patients)])
    assert evaluation.cluster_losses == {"Ann": 0.5, "Bo": 1.0, "Cy": 0.0}
    assert "The worst by cluster: Bo (1.000), Ann (0.500)." in str(evaluation)
    assert "nothing to find are left out (1 here)" in str(evaluation)


def test_a_pooled_risk_that_differs_from_the_risk_is_printed():
    truth = torch.tensor([[True, True, True], [True, False, False]])
    scores = torch.tensor([[5.0, 5.0, 5.0], [-5.0, -5.0, -5.0]])
    predictor = crc.MultilabelPredictor()
    predictor.calibrate(torch.randn(20, 3), torch.ones(20, 3))
    text = str(predictor.evaluate(scores, truth))
    assert "Risk 0.500000" in text and "Of all the true labels together, 25.0% are missed" in text
    assert "It went wrong on these examples: 1." in text


@pytest.mark.parametrize("per_class", [True, False])
@pytest.mark.parametrize("has_own_thresholds", [True, False])
def test_the_verdict_speaks_of_groups_only_if_they_have_a_guarantee(has_own_thresholds, per_class):
    scores, truth = tags(200)
    batches = [{"x": scores, "y": truth, "site": ["a", "b"] * 100}]
    predictor = crc.MultilabelPredictor(
        per_class=per_class, fields=crc.Fields(inputs="x", group="site")
    )
    if not has_own_thresholds:
        predictor.fields = crc.Fields(inputs="x")
    predictor.calibrate(batches)
    predictor.fields = crc.Fields(inputs="x", group="site")
    text = str(predictor.evaluate(batches))
    assert "do not contradict the guarantee" in text
    assert ("in each group" in text) == has_own_thresholds


def boxes(n):
    corners = 100.0 * torch.arange(n)[:, None] + torch.tensor([0.0, 0, 50, 50])
    return {"boxes": corners, "labels": torch.ones(n, dtype=torch.long)}


def detections(scores):
    return boxes(len(scores)) | {"scores": torch.tensor(scores)}


def items(scores):
    return list(enumerate(scores))


def spans(scores):
    return [(2 * i, 2 * i + 1, score) for i, score in enumerate(scores)]


@pytest.mark.parametrize(
    ("kind", "outputs", "targets"),
    [
        (crc.DetectionPredictor, detections, boxes),
        (crc.RetrievalPredictor, items, lambda n: list(range(n))),
        (crc.SpanPredictor, spans, lambda n: [(2 * i, 2 * i + 1) for i in range(n)]),
    ],
)
def test_a_pooled_risk_shows_what_a_crowded_example_misses(kind, outputs, targets):
    predictor = kind(alpha=0.1)
    predictor.calibrate([outputs([0.5])] * 20, [targets(1)] * 20)
    # Of the four in the second example, one scores too low and two were never proposed.
    test_outputs = [outputs([0.9]), outputs([0.9, 0.1]), outputs([0.9])]
    evaluation = predictor.evaluate(test_outputs, [targets(1), targets(4), targets(0)])
    assert evaluation.risk == pytest.approx((0 + 3 / 4) / 2)
    assert evaluation.pooled_risk == pytest.approx(3 / 5)


def test_classes_within_groups_are_printed_by_name():
    logits = 2 * torch.randn(80, 3, 4, 4)
    labels = (logits + torch.randn(logits.shape)).argmax(1)
    batches = [{"x": logits, "y": labels, "site": ["Oslo", "Lima"] * 40}]
    predictor = crc.SegmentationPredictor(
        multiclass=True,
        per_class=True,
        class_names=["air", "liver", "kidney"],
        background="air",
        fields=crc.Fields(group="site"),
    )
    result = predictor.calibrate(batches)
    threshold = result.groups["Lima"].parts[2].threshold
    assert f"{threshold:.8g} for kidney (a probability of {np.exp(threshold):.6g})" in str(result)
    assert "for air" not in str(result)

    evaluation = predictor.evaluate(batches)
    (row,) = (line for line in str(evaluation).splitlines() if line.startswith("kidney in Lima"))
    assert f"{evaluation.groups['Lima'].parts[2].risk:.4f}" in row


def test_a_class_above_its_own_alpha_is_named_though_another_has_a_higher_risk():
    predictor = crc.MultilabelPredictor(
        alpha=[0.2, 0.02], per_class=True, class_names=["naevus", "melanoma"], check_alignment=False
    )
    scores = torch.arange(100.0)[:, None].repeat(1, 2)
    predictor.calibrate(scores, torch.ones(100, 2))
    evaluation = predictor.evaluate(scores + torch.tensor([0.0, -2.0]), torch.ones(100, 2))
    assert [part.risk for part in evaluation.parts] == pytest.approx([0.19, 0.03])
    assert "above α for melanoma, but not by enough to rule out chance" in str(evaluation)
    lower, upper = evaluation.parts[1].interval
    assert lower < 0.03 < upper < evaluation.parts[0].interval[1]


def test_a_quantile_for_each_class_is_not_printed_as_a_share_of_all_examples():
    scores, truth = tags(300)
    predictor = crc.MultilabelPredictor(per_class=True, guarantee=crc.Quantile(beta=0.8))
    predictor.calibrate(scores, truth)
    evaluation = predictor.evaluate(scores, truth)
    assert f"In every class, at least {evaluation.within_alpha:.1%}" in str(evaluation)


def test_a_risk_that_equals_alpha_but_for_rounding_is_within_it():
    predictor = crc.MultilabelPredictor(alpha=0.3)
    predictor.calibrate(*tags(100))
    evaluation = replace(predictor.evaluate(*tags(100)), risk=0.1 + 0.2, too_high=False)
    assert evaluation.risk > 0.3
    assert "is within α = 0.3" in str(evaluation)
