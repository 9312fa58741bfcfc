"""The report's section on the threshold, and on how to deploy it."""

from html import escape

from ..calibration.result import Calibration, describe_as_probability
from .outcome import Trials, counted

_MOST_GROUPS = 30


def threshold_section(trials: Trials, calibration: Calibration | None) -> str:
    """Give the threshold of the ``calibration``, or else that of the splits, with α and n."""
    if calibration is None:
        sentences = _about_the_splits(trials)
        first_line = 'predictor.calibrate(held_out).save("calibration.json")\n'
    else:
        groups = list(calibration.groups.items())[:_MOST_GROUPS]
        sentences = [f"Group {name}: {_about(trials, part)}" for name, part in groups]
        sentences = sentences or [_about(trials, calibration)]
        first_line = '# Write the file with calibration.save("calibration.json"), or with --out.\n'
    code = (
        f"{first_line}# Later, in a predictor that is built with the same model and options:\n"
        'predictor.calibration = crc.Calibration.load("calibration.json")\n'
        "predictions = predictor(inputs)"
    )
    command = "crc-torch predict calibration.json --scores NEW_SCORES --out PREDICTIONS"
    return (
        f"<h2>The threshold</h2><p>{escape(' '.join(sentences))}</p>"
        "<p>Each split has a slightly different threshold. Where this page speaks of the median "
        "threshold, it means the middle one of those.</p>"
        f"<p>To deploy a calibration file in Python:</p><pre>{escape(code)}</pre>"
        f"<p>Or, for saved outputs:</p><pre>{escape(command)}</pre>"
    )


def _about(trials: Trials, calibration: Calibration) -> str:
    data = f"at α = {calibration.alpha:g} with n = {calibration.n:,} {counted(trials)}"
    if calibration.threshold is None:
        return f"No threshold is valid {data}."
    sentence = f"The threshold is {_with_unit(trials, calibration.threshold, data)}"
    return sentence if calibration.feasible else f"{sentence} That α is out of reach."


def _about_the_splits(trials: Trials) -> list[str]:
    data = f"at α = {trials.alpha:g} with n = {trials.n_calibration:,} {counted(trials)}"
    which = "the safest of the groups' thresholds" if trials.per_group else "the threshold"
    median = trials.thresholds.median().item()
    return [
        f"Over the splits, the median of {which} is {_with_unit(trials, median, data)}",
        "That median has no guarantee of its own, so calibrate once on all your held-out data.",
    ]


def _with_unit(trials: Trials, threshold: float, data: str) -> str:
    """Finish a sentence with the threshold and the ``data`` that it came from."""
    if trials.predictor.settings()["unit"] == "lambda":
        return f"λ = {0 - threshold:#.6g}, {data}."
    text = f"{threshold:#.6g}, {data}."
    if trials.predictor.guarantee.per_example:
        text += " Each input gets a threshold of its own, by its weight."
    return " ".join([text, *describe_as_probability(threshold, trials.predictor.scale.unit)])
