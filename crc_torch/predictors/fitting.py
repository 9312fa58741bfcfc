"""Setting a third of the held-out examples aside, to fit a transform on them alone.

An example's side follows from a hash of its cluster's id, or else of its own content. So the split
is the same in any order and over any ranks, and copies of one example stay together.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration.checks import DeferredChecks
from ..calibration.distributed import Collectives
from ..transforms.learned import Learned, draw, fit
from .data import Recorded, kept_rows
from .scoring import Scoring
from .task import Task

_FEWEST = 3  # examples or clusters to fit on
# More than these add nothing to so small a fit, and would only take memory.
_UNITS, _EACH = 256, 16
_KEYS = 2**63


def needs_fit(transform: object) -> bool:
    """Say whether ``transform`` has weights that calibration must fit first."""
    return isinstance(transform, Learned)


class Fit(NamedTuple):
    """Fitted weights and, unless they were loaded, the keys of their examples or clusters."""

    weights: dict[str, Any]
    n_fitted: int
    seed: int = 0
    seen: Sequence[int] = ()  # on this rank, in order
    known: frozenset[int] = frozenset()  # on any rank
    aside: frozenset[int] = frozenset()
    masks: frozenset[int] = frozenset()  # the checksums of those that only aside examples have

    def rest(self, batches: Iterable[Recorded], *, same: bool) -> Iterator[Recorded]:
        """Without the examples that were set aside. ``same`` says that no new one may come."""
        for batch in batches:
            keys, kept = _keys(batch, self.seed), _kept(batch)
            if same and not self.known.issuperset(keys[i] for i in kept):
                raise ValueError(
                    "The loader gave other examples in its second pass, so those that the "
                    "transform was fitted on cannot be kept out. Turn random augmentation and "
                    "drop_last off, or pass iter(loader), which is read once and kept in memory."
                )
            keep = torch.zeros(len(keys), dtype=torch.bool)
            # In update, the inputs may be absent, and an example is then known by its mask.
            masks = [own >> 32 for own in batch.checksums or ()]
            keep[[i for i in kept if keys[i] not in self.aside and masks[i] not in self.masks]] = (
                True
            )
            yield batch._replace(keep=keep)


class Collector:
    """The first pass: it draws pixels from the examples that may end up set aside."""

    def __init__(self, task: Task, transform: Learned, clusters: list[Any] | None) -> None:
        """``clusters`` take the place of the batches' own."""
        self._task, self._seed, self._clusters = task, transform.seed, clusters
        self._seen: list[int] = []
        self._counted: dict[int, list[int]] = {}  # for each key, its masks that are not empty
        self._drawn: dict[int, dict[int, Tensor]] = {}
        self._clustered = False

    def read(self, batches: Iterable[Recorded], scoring: Scoring) -> None:
        faults = DeferredChecks()
        for batch in batches:
            kept = _kept(batch)
            if self._clusters is not None:
                ids = dict(
                    zip(
                        kept,
                        self._clusters[len(self._seen) : len(self._seen) + len(kept)],
                        strict=False,
                    )
                )
                given = [ids.get(i) for i in range(len(batch.checksums or ()))]
                batch = batch._replace(
                    rows=batch.rows._replace(clusters=given, first=len(self._seen))
                )
            keys = _keys(batch, self._seed)
            self._seen += [keys[i] for i in kept]
            self._clustered, places = batch.rows.clusters is not None, iter(kept)
            for view, *_ in scoring.slices([batch._replace(views=batch.views[:1])]):
                faults.add(view.faults)
                faults.add(view.steps.checks(self._task.bound))
                maps, truth = self._task.fitting_maps(view.scores, view.targets, view.observed.most)
                for j, has_loss in enumerate(truth.flatten(1).any(1).tolist()):
                    i = next(places)
                    if has_loss:
                        self._offer(keys[i], (batch.checksums or [])[i], maps[j], truth[j])
        faults.raise_any()

    def _offer(self, key: int, own: int, maps: Tensor, truth: Tensor) -> None:
        self._counted.setdefault(key, []).append(own >> 32)
        # Keys are even, so the lowest third ends within four standard errors of here.
        if key > _KEYS * (1 / 3 + 2 / math.sqrt(len(self._counted))):
            return
        drawn = self._drawn.setdefault(key, {})
        if len(self._drawn) > _UNITS and self._drawn.pop(max(self._drawn)) is drawn:
            return
        if len(drawn) < _EACH or own < max(drawn):
            drawn[own] = draw(maps, truth, (own ^ self._seed) % _KEYS)
            drawn.pop(max(drawn) if len(drawn) > _EACH else -1, None)

    def finish(self, ranks: Collectives, among: Callable[[int], int]) -> Fit:
        """Of n units that have a loss, ``among(n)`` are shared out."""
        parts = ranks.gather((self._counted, set(self._seen), self._clustered))
        counted = sorted({key for some, _, _ in parts for key in some})
        shared = among(len(counted))
        if shared // 3 < _FEWEST:
            rows = "clusters" if any(part[2] for part in parts) else "different examples"
            raise ValueError(
                f"The transform is fitted on a third of the {rows} that have something to find, so "
                f"it needs at least {3 * _FEWEST} to calibrate on; got {shared}."
            )
        aside = frozenset(counted[: shared // 3])
        merged: dict[int, dict[int, Tensor]] = {}
        for some in ranks.gather({key: x for key, x in self._drawn.items() if key in aside}):
            for key, drawn in some.items():
                merged.setdefault(key, {}).update(drawn)
        pixels = [
            merged[k][own] for k in sorted(merged)[:_UNITS] for own in sorted(merged[k])[:_EACH]
        ]
        # Ranks on unlike machines would round a fit differently.
        weights = ranks.gather(fit(pixels, self._seed))[0]
        known = frozenset(key for _, seen, _ in parts for key in seen)
        masks = [(key in aside, x) for some, _, _ in parts for key, xs in some.items() for x in xs]
        theirs = {x for is_aside, x in masks if is_aside} - {
            x for is_aside, x in masks if not is_aside
        }
        examples = sum(is_aside for is_aside, _ in masks)
        n_fitted = len(aside) if any(part[2] for part in parts) else examples
        return Fit(weights, n_fitted, self._seed, self._seen, known, aside, frozenset(theirs))


def _keys(batch: Recorded, seed: int) -> list[int]:
    ids = batch.rows.check(len(batch.checksums or ()), _kept(batch)).clusters or batch.checksums
    digests = (
        hashlib.blake2b(f"{seed} {x}".encode(errors="replace"), digest_size=8) for x in ids or ()
    )
    return [int.from_bytes(digest.digest(), "big") // 2 for digest in digests]


def _kept(batch: Recorded) -> list[int]:
    n = len(batch.checksums or ())
    return list(range(n)) if batch.keep is None else kept_rows(batch.keep, n)
