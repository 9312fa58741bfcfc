"""Do the numbers in a sample of masks name the scores' channels, and if not, what do they name?"""

from collections.abc import Sequence

import numpy as np

from ..formats.text import listed, log_inferred, warn_ambiguous
from ..label_map import distinct
from .orientation import thinned

FROM_ONE = "0=void,1..=0.."
Pair = tuple[np.ndarray, np.ndarray]  # (classes, …) scores, and (1, …) values


def choose_numbering(pairs: Sequence[Pair], void: int | None, *, logits: bool) -> str | None:
    """The ``--label-map`` under which competing classes fit, if their own numbers do not."""
    classes = len(pairs[0][0])
    used = sorted({value for _, labels in pairs for value in distinct(labels)} - {void})
    scores, labels = _points(pairs)
    fit = bool(used) and used[0] >= 0 and used[-1] < classes
    if not logits and np.median(np.abs(scores.sum(0) - 1)) > 0.1:
        message = (
            "The channels do not sum to 1, so they do not compete as --multiclass assumes. If "
            f"each is a region of its own, leave --multiclass out and "
            f"{regions_hint(pairs, logits)}"
        )
        if not fit and not set(used) - set(range(classes)) <= {255, -1, -100}:
            raise ValueError(message)
        warn_ambiguous(message)
        return None
    top = scores.argmax(0)
    votes = {v: np.bincount(top[labels == v], minlength=classes) for v in used}
    votes = {v: counts / counts.sum() for v, counts in votes.items() if counts.sum() >= 10}

    def agreement(channels: dict[int, int]) -> float:
        """The mean, over the labels that have a channel, of how often that is the top one."""
        shares = [votes[v][k] for v, k in channels.items() if v in votes and 0 <= k < classes]
        return float(np.mean(shares)) if shares else 0.0

    own, shifted = {v: v for v in used}, {v: v - 1 for v in used if v not in (0, 255)}
    tops = [votes[v].argmax() == k for v, k in shifted.items() if v in votes]
    could_shift = 2 * sum(tops) > len(tops) and min(shifted) > 0 and max(shifted) <= classes
    if could_shift and agreement(shifted) > min(agreement(own) + 0.2, 1.5 * agreement(own) + 0.02):
        told = f"The masks' classes were read as counting from 1 (--label-map {FROM_ONE})"
        if fit:
            warn_ambiguous(
                f"{told}, which fits the scores far better. Confirm that, or pass --label-map 0=0."
            )
        elif logits and 0 in used:
            warn_ambiguous(
                f"{told}. Confirm that or, if each channel is a region, leave --multiclass out."
            )
        else:
            log_inferred(f"{told}.")
        return FROM_ONE
    closed = {v: k for k, v in enumerate(used) if v != k}
    if fit or len(used) != classes:
        return None
    if not all(
        v in votes and votes[v][k] > 0.25 and k in votes[v].argsort()[-2:]
        for v, k in closed.items()
    ):
        return None
    text = ",".join(f"{v}={k}" for v, k in closed.items())
    log_inferred(
        f"The labels {listed(used)} were read as the channels in order (--label-map {text})."
    )
    return text


def regions_hint(pairs: Sequence[Pair], logits: bool) -> str:
    """The map to sigmoid channels that the scores suggest, as the end of a sentence."""
    scores, labels = _points(pairs)
    on = {
        value: np.flatnonzero(np.median(scores[:, labels == value], 1) > (0 if logits else 0.5))
        for value in distinct(labels)[:20]
        if value > 0
    }
    text = ",".join(f"{v}={'+'.join(map(str, found)) or 'none'}" for v, found in on.items())
    return (
        "give each label the channels that it belongs to: the scores suggest --label-map "
        f"{text or '1=0,2=0+1'}"
    )


def _points(pairs: Sequence[Pair]) -> Pair:
    """(classes, points) and (points,)."""
    scores, labels = zip(*(thinned(*pair) for pair in pairs), strict=True)
    return np.concatenate(scores, 1), np.concatenate(labels, 1)[0]
