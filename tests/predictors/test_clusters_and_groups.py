"""Clusters and groups, against tables of cluster means and against separate calibrations."""

import json
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch import nn

import crc_torch as crc
from crc_torch.callbacks import CalibrationCallback
from tests.task_cases import TASKS, custom, take

ALL = TASKS | {"custom": custom}
N = 150
PATIENTS = [f"p{(i * i) % 41 + i // 50}" for i in range(N)]
SITES = [("A", "B", 3)[i % 3] for i in range(N)]
BY_PATIENT, BY_SITE = crc.Fields(cluster="patient_id"), crc.Fields(group="site")
BY_BOTH = crc.Fields(cluster="patient_id", group="site")


def loader(task, size=N, rows=range(N)):
    rows = list(rows)
    columns = {"x": task.outputs, "labels": task.targets, "patient_id": PATIENTS, "site": SITES}
    return [
        {key: take(values, rows[i : i + size]) for key, values in columns.items()}
        for i in range(0, len(rows), size)
    ]


def make(task, fields, **options):
    return task.make(
        fields=crc.Fields(**vars(fields) | {"inputs": "x"}), **{"alpha": 0.3} | options
    )


def by_patient(losses, rows=range(N)):
    found = {}
    for i, loss in zip(rows, losses, strict=True):
        found.setdefault(PATIENTS[i], []).append(loss)
    return np.array([np.mean(found[key]) for key in sorted(found)])


@pytest.fixture(params=ALL)
def task(request):
    return ALL[request.param](N)


@pytest.fixture(params=["exact", "grid"])
def grid(request, task):
    return None if request.param == "exact" else task.grid


def test_clusters_are_the_rows_in_any_order_of_batches(task, grid):
    predictor = make(task, BY_PATIENT, grid=grid)
    result = predictor.calibrate(loader(task))
    means = by_patient(task.losses(predictor(task.outputs), task.targets))
    assert (result.n, result.empirical_risk) == (len(means), pytest.approx(means.mean()))
    assert 0.3 * (len(means) + 1) - 1.1 < means.sum() + 1 <= 0.3 * (len(means) + 1) + 1e-9
    assert "For a new patient" in str(result) and f"{len(means)} calibration clusters" in str(
        result
    )
    evaluation = predictor.evaluate(loader(task, 11))
    assert (evaluation.n, evaluation.risk) == (len(means), pytest.approx(means.mean()))
    assert (
        predictor.calibrate(loader(task, 7, torch.randperm(N).tolist())).threshold
        == result.threshold
    )
    stream = task.make(alpha=0.3, grid=grid)
    for batch in loader(task, 40):
        stream.update(batch["x"], batch["labels"], clusters=np.array(batch["patient_id"]))
    assert stream.compute().threshold == result.threshold


def test_leaving_each_cluster_out_keeps_the_mean_loss_within_alpha(task, grid):
    predictor, losses = make(task, BY_PATIENT, grid=grid), []
    for patient in set(PATIENTS):
        rows = [i for i in range(N) if PATIENTS[i] == patient]
        predictor.calibrate(loader(task, rows=sorted(set(range(N)) - set(rows))))
        losses.append(
            np.mean(task.losses(predictor(take(task.outputs, rows)), take(task.targets, rows)))
        )
    assert 0.2 < np.mean(losses) <= 0.3 + 1e-12


@pytest.mark.parametrize("shape", [(6,), (1, 130, 130)])
@pytest.mark.parametrize("alpha", [Fraction(1, 4), Fraction(2, 5)])
@pytest.mark.filterwarnings("ignore:The scores and labels may not")
def test_the_exact_threshold_for_clusters_matches_fractions(alpha, shape):
    scores = torch.randint(12, (70, *shape)).float()
    truth = torch.rand(scores.shape) < 0.4 * torch.rand(70, *[1] * len(shape)) + 0.1
    truth[::9] = False
    ids = torch.randint(19, (70,)).tolist()

    def total(cut):
        found = {}
        for key, row, true in zip(ids, scores, truth, strict=True):
            if true.any():
                found.setdefault(key, []).append(
                    Fraction(int((row[true] < cut).sum()), int(true.sum()))
                )
        return sum(sum(losses) / len(losses) for losses in found.values()), len(found)

    expected = max(cut for cut in range(12) if total(cut)[0] + 1 <= alpha * (total(cut)[1] + 1))
    kind = crc.MultilabelPredictor if len(shape) == 1 else crc.SegmentationPredictor
    result = kind(alpha=float(alpha), fields=crc.Fields(cluster=2)).calibrate(
        [(scores, truth, ids)]
    )
    assert (result.threshold, result.n) == (expected, total(0)[1])
    assert result.n_skipped == sum(not true.any() for true in truth)


GUARANTEES = {
    "mean": (None, crc.calibrate, {}),
    "quantile": (crc.Quantile, crc.calibrate_quantile, {"beta": 0.7}),
    "rcps": (crc.HighProbability, crc.calibrate_rcps, {"delta": 0.2}),
    "wsr": (crc.HighProbability, crc.calibrate_rcps, {"delta": 0.2, "method": "wsr"}),
    "ltt": (crc.LearnThenTest, crc.calibrate_ltt, {"delta": 0.2}),
}


@pytest.mark.parametrize("name", GUARANTEES)
def test_every_rule_runs_on_the_clusters_means(name):
    (kind, function, options), task = GUARANTEES[name], TASKS["multilabel"](N)
    table = crc.losses.false_negative_table(task.outputs, task.targets, 101, from_logits=True)
    lambdas, means = np.linspace(0, 1, 101), np.stack([by_patient(c) for c in table.T.tolist()], 1)
    expected = function(means, lambdas, alpha=0.3, **options)
    predictor = make(task, BY_PATIENT, grid=101, guarantee=kind and kind(**options))
    for result in (
        predictor.calibrate(loader(task, 16)),
        function(table, lambdas, alpha=0.3, clusters=PATIENTS, **options),
    ):
        assert (result.lambda_hat, result.n) == (expected.lambda_hat, len(means))
        assert "a new patient" in result.guarantee or "a new cluster" in result.guarantee
    if name in ("mean", "quantile", "rcps"):
        found = make(task, BY_PATIENT, guarantee=kind and kind(**options)).calibrate(loader(task))
        assert 0 <= expected.lambda_hat - found.lambda_hat < 0.01


def test_several_risks_and_perturbations_take_clusters():
    table = np.sort(np.random.default_rng(0).random((N, 2, 30)) ** 3)[..., ::-1] * np.linspace(
        1, 0, 30
    )
    options = {"lambdas": range(30), "clusters": PATIENTS}
    each = [crc.calibrate(table[:, k], alpha=0.2, **options) for k in (0, 1)]
    several = crc.calibrate_multiple(table, alphas=[0.2, 0.2], **options)
    assert [(p.lambda_hat, p.n) for p in several.parts] == [(p.lambda_hat, p.n) for p in each]
    worst = crc.calibrate_adversarial(table, alpha=0.2, **options)
    assert worst.empirical_risk == crc.calibrate(table.max(1), alpha=0.2, **options).empirical_risk


def test_each_group_gets_the_calibration_of_its_own_examples(task, grid, tmp_path):
    predictor, loaded, restored = (
        make(task, BY_SITE, grid=grid),
        task.make(alpha=0.3),
        task.make(alpha=0.3),
    )
    result = predictor.calibrate(loader(task, 16, torch.randperm(N).tolist()))
    result.save(tmp_path / "c.json")
    loaded.calibration = crc.Calibration.load(tmp_path / "c.json")
    restored.load_state_dict(predictor.state_dict())
    assert loaded.calibration == result and list(loaded.calibration.groups) == [3, "A", "B"]
    losses, evaluation = np.zeros(N), predictor.evaluate(loader(task))
    for k, site in enumerate(("A", "B", 3)):
        alone, rows = task.make(alpha=0.3, grid=grid), list(range(k, N, 3))
        expected = alone.calibrate(task.batches(rows=rows))
        assert (result.groups[site].threshold, result.groups[site].n) == (expected.threshold, 50)
        x, y = take(task.outputs, rows), take(task.targets, rows)
        losses[rows] = task.losses(alone(x), y)
        assert task.losses(loaded(x, groups=site), y) == losses[rows].tolist()
        assert evaluation.groups[site].risk == pytest.approx(expected.empirical_risk)
    for sets in (restored(task.outputs, groups=SITES), predictor(loader(task)[0])):
        assert task.losses(sets, task.targets) == losses.tolist()
    assert np.allclose(loaded.losses(task.outputs, task.targets, groups=SITES), losses)
    assert (result.n, result.empirical_risk) == (N, pytest.approx(evaluation.risk))


@pytest.mark.parametrize("grid", [None, 101])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"per_class": True},
        {"guarantee": crc.Quantile(beta=0.7)},
        {"guarantee": crc.HighProbability(delta=0.2)},
        {"guarantee": crc.Precision(delta=0.2), "alpha": 0.6},
        {"guarantee": crc.Adversarial([lambda x, y: x - x.roll(1, 1) / 2])},
        {"guarantee": crc.CovariateShift(lambda x: x[:, 0].abs() + 0.5)},
    ],
)
def test_groups_combine_with_clusters_classes_and_guarantees(options, grid):
    task, shifted = TASKS["multilabel"](N), isinstance(options.get("guarantee"), crc.CovariateShift)
    predictor = make(task, BY_SITE if shifted else BY_BOTH, grid=grid, **options)
    result, sets = predictor.calibrate(loader(task, 16)), predictor(task.outputs, groups=SITES)
    for k, site in enumerate(("A", "B", 3)):
        alone = make(task, crc.Fields() if shifted else BY_PATIENT, grid=grid, **options)
        expected = alone.calibrate(loader(task, rows=range(k, N, 3)))
        found = result.groups[site]
        assert (found.n, found.n_skipped, found.threshold) == (
            expected.n,
            expected.n_skipped,
            expected.threshold,
        )
        assert torch.equal(sets[k::3], alone(task.outputs[k::3]))
    if shifted:
        with pytest.raises(ValueError, match="cannot be combined with clusters"):
            make(task, BY_BOTH, **options).calibrate(loader(task))


def test_each_class_has_its_own_clusters():
    task = TASKS["multilabel"](N)
    result = make(task, BY_PATIENT, per_class=True).calibrate(loader(task, 16))
    for k, part in enumerate(result.parts):
        alone = crc.MultilabelPredictor(alpha=0.3)
        alone.update(task.outputs[:, k], task.targets[:, k], clusters=PATIENTS)
        expected = alone.compute()
        assert (part.threshold, part.n, part.n_skipped) == (
            expected.threshold,
            expected.n,
            expected.n_skipped,
        )


@pytest.mark.parametrize("grid", [None, 50])
@pytest.mark.filterwarnings("ignore:The scores and labels may not")
def test_a_small_group_is_infeasible_by_itself(grid):
    scores, truth = torch.randn(45, 4), torch.ones(45, 4)
    truth[43:] = 0
    groups = ["big"] * 40 + ["small"] * 3 + ["healthy"] * 2
    predictor = crc.MultilabelPredictor(grid=grid)
    predictor.update(scores, truth, groups=groups)
    with pytest.warns(crc.InfeasibleWarning, match="group healthy, small"):
        result = predictor.compute()
    assert [part.feasible for part in result.groups.values()] == [True, False, False]
    assert "at least n = 9 examples" in result.groups["small"].reason
    sets = predictor(scores, groups=groups)
    assert sets[40:].all() and not sets[:40].all()


def test_a_group_with_no_valid_lambda_leaves_the_others_usable():
    scores, predictor = (
        torch.randn(103, 4),
        crc.MultilabelPredictor(guarantee=crc.Precision(delta=0.1)),
    )
    predictor.update(scores, scores > 0, groups=[0] * 100 + [1] * 3)
    with pytest.warns(crc.InfeasibleWarning):
        predictor.compute()
    assert predictor(scores, groups=0).any()
    with pytest.raises(crc.NotCalibratedError, match="Group 1"):
        predictor(scores, groups=1)


def test_too_few_clusters_are_counted_as_clusters():
    with pytest.warns(crc.InfeasibleWarning, match="n = 8: it needs at least n = 9 clusters"):
        crc.calibrate(np.zeros((400, 1)), [0], alpha=0.1, clusters=np.arange(400) // 50)


def test_prediction_needs_a_known_group():
    task, plain = TASKS["segmentation"](N), crc.SegmentationPredictor(nn.Identity())
    predictor = make(task, BY_SITE)
    predictor.calibrate(loader(task))
    x = task.outputs[:2]
    for groups, message in (
        (None, "groups="),
        (["A", "C"], "'C' was never seen"),
        (["A"], "example 1"),
    ):
        with pytest.raises(ValueError, match=message):
            predictor(x, groups=groups)
    expected = predictor(x, groups=["A", 3])
    assert torch.equal(predictor(x, groups=np.array(["A", "3"])), expected)
    assert torch.equal(torch.stack(predictor(list(x), groups=["A", 3])), expected)
    compiled = torch.compile(predictor, fullgraph=True, backend="eager")
    assert torch.equal(compiled(x, groups=["A", 3]), expected)
    plain.calibrate(task.batches())
    with pytest.raises(ValueError, match="without groups"):
        plain(x, groups=["A", "B"])


def test_a_model_that_takes_groups_still_gets_them():
    predictor = crc.MultilabelPredictor(lambda x, groups=0: x + groups)
    predictor.calibrate([(torch.randn(20, 3), torch.ones(20, 3))])
    assert predictor(torch.zeros(1, 3), groups=99).all()


@pytest.mark.parametrize("kind", ["cluster", "group"])
@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ([1, None, 2], "example 6 .*is missing"),
        (torch.tensor([1, 2, torch.nan]), "example 7 .*NaN"),
        (["a", "", "b"], "example 6"),
        ([1, 2], "2 .* ids for 3 examples: example 7"),
        ([1, 2, 3, 4], "4 .* ids for 3 examples"),
        ("abc", "one id for each"),
        (None, "example 5|needs"),
    ],
)
def test_bad_ids_name_their_example(kind, ids, message):
    predictor = crc.MultilabelPredictor(fields=crc.Fields(**{kind: 2}))
    batches = [(torch.randn(n, 2), torch.ones(n, 2), keys) for n, keys in ((5, range(5)), (3, ids))]
    with pytest.raises(ValueError, match=message):
        predictor.calibrate(batches)
    with pytest.raises(ValueError, match=message):
        for x, y, keys in batches:
            predictor.update(x, y, **{f"{kind}s": keys})


def test_ids_come_with_every_batch_or_none_and_padding_needs_none():
    predictor, x = crc.MultilabelPredictor(alpha=0.4), torch.randn(4, 2)
    predictor.update(x, x > -9, clusters=[1, 2.0, "2", None], keep=torch.arange(4) < 3)
    with pytest.raises(ValueError, match="having clusters"):
        predictor.update(x, x > -9)
    assert predictor.compute().n == 2


def test_the_unit_is_stored_and_checked(root):
    task = TASKS["multilabel"](N)
    by_slice, predictor = task.make(alpha=0.3), make(task, BY_BOTH)
    with pytest.warns(UserWarning, match="without (clusters|groups)"):
        predictor.calibration = by_slice.calibrate(task.batches())
    by_slice.calibration = make(task, BY_PATIENT).calibrate(loader(task))
    with pytest.warns(UserWarning, match="about a new patient"):
        by_slice.evaluate(task.batches())
    CalibrationCallback(predictor, loader(task)).on_train_end()
    stored = json.loads(json.dumps(predictor.calibration.to_dict()))
    assert (stored["cluster"], len(stored["groups"])) == ("patient", 3)
    with pytest.raises(ValueError, match="groups"):
        crc.Calibration.from_dict(stored | {"groups": [["A"]]})
