"""Pairing the names of the files on two sides."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

from ..formats.arrays import ARRAY_SUFFIXES
from ..formats.images import ITK_SUFFIXES, stem_of, suffix_of
from ..formats.text import FileError, listed, log_inferred, shared_start, warn_ambiguous

_SEPARATORS = "_-. /"
_SPLITS = re.compile("train|val|test")


class Side(NamedTuple):
    """The names of one side's examples, and where they are."""

    source: object
    names: list[str]


def without_hard_masks(side: Side) -> list[str]:
    """nnU-Net's folder holds each case twice: as an array of scores, and as its own mask."""
    arrays = [name for name in side.names if suffix_of(name) in ARRAY_SUFFIXES]
    others = [name for name in side.names if suffix_of(name) not in ARRAY_SUFFIXES]
    if len(others) < 2 or sorted(map(stem_of, arrays)) != sorted(map(stem_of, others)):
        return side.names
    log_inferred(f"In {side.source}, the scores were read from {arrays[0]} and its like.")
    return arrays


def pattern_of(how: str | None) -> re.Pattern[str] | None:
    """The expression of ``pattern:REGEX``, whose first bracket is an id."""
    if how is None or not how.startswith("pattern:"):
        return None
    try:
        pattern = re.compile(how.partition(":")[2])
    except re.error as error:
        raise FileError(f"{how}: is not a regular expression ({error}).") from None
    if not pattern.groups:
        raise FileError(f"{how}: needs brackets around the id, as in pattern:^(case[0-9]+)_")
    return pattern


def pair(scores: Side, labels: Side, how: str | None = None) -> list[tuple[str, str]]:
    """(name of the scores, name of the labels), in the order of the first.

    ``how`` is the option ``--pair-by``. Once it says "name" or gives a pattern, labels may be left
    over.
    """
    if how == "position":
        if len(scores.names) != len(labels.names):
            raise FileError(
                f"{scores.source} has {len(scores.names)} examples, but {labels.source} has "
                f"{len(labels.names)}."
            )
        ordered = (sorted(side.names, key=_by_number) for side in (scores, labels))
        return list(zip(*ordered, strict=True))
    if pattern := pattern_of(how):
        keyed = [
            _keyed(_matching(side, pattern), first_group(pattern)) for side in (scores, labels)
        ]
        return _joined(scores, labels, keyed[0], keyed[1], spare=True)
    try:
        return _by_name(scores, labels, spare=how == "name")
    except FileError as error:
        # An animation or a volume that lies among the maps need not be one of them.
        kinds = (".gif", *ITK_SUFFIXES)
        strays = [name for name in scores.names + labels.names if suffix_of(name) in kinds]
        rest = [Side(x.source, [n for n in x.names if n not in strays]) for x in (scores, labels)]
        if not strays or not all(side.names for side in rest):
            raise
        try:
            pairs = _by_name(*rest, spare=how == "name")
        except FileError:
            raise error from None
        warn_ambiguous(
            f"These are of another format than the rest, and were ignored: {listed(strays)}."
        )
        return pairs


def _by_name(scores: Side, labels: Side, *, spare: bool) -> list[tuple[str, str]]:
    """Whatever their extension, letter case, folders, and a prefix or suffix that all share."""
    stems = [_keyed(side, _plain) for side in (scores, labels)]
    options = list(product(*map(_forms, stems)))
    (mine, left), (theirs, right) = max(options, key=lambda x: len(x[0][1].keys() & x[1][1].keys()))
    if not left.keys() <= right.keys():
        for _, keys in _forms(stems[0]):
            if family := _family(scores, labels, keys, stems[1]):
                return family
    pairs = _joined(scores, labels, left, right, spare=spare)
    if _plain(pairs[0][0]) != _plain(pairs[0][1]):
        splits = {tuple(_SPLITS.findall(lost)) for lost in (mine, theirs)} - {()}
        told = "Files were paired by what their names share, such as {} with {}.".format(*pairs[0])
        if len(splits) > 1 and not spare:
            warn_ambiguous(f"{told} They seem to be of two splits. Confirm it with --pair-by name.")
        else:
            log_inferred(told)
    return pairs


def _forms(stems: dict[str, str]) -> Iterator[tuple[str, dict[str, str]]]:
    """Ways to shorten all ``stems`` that keep them apart, mildest first, with what each drops."""
    keys = list(stems)
    for paths in dict.fromkeys(
        (
            tuple(keys),
            tuple(re.sub(r"(^|/)([^/]+)/(?=\2[^/]*$)", r"\1", key) for key in keys),  # MONAI's
            tuple(key.rpartition("/")[2] for key in keys),
        )
    ):
        names = [path.rpartition("/")[2] for path in paths]
        start = shared_start(names).rstrip("0123456789") if len(set(names)) > 1 else ""
        shared = shared_start([path[::-1] for path in paths])[::-1]
        ends = [shared[i:] for i in reversed(range(len(shared))) if shared[i] in _SEPARATORS]
        ends += [shared.lstrip("0123456789")] * (len(keys) > 1)
        for prefix, end in product(dict.fromkeys(("", start)), dict.fromkeys(("", *ends))):
            short = [
                (path[: len(path) - len(name)] + name.removeprefix(prefix)).removesuffix(end)
                for path, name in zip(paths, names, strict=True)
            ]
            if len(set(short)) == len(short):
                dropped = keys[0].removesuffix(paths[0]) + prefix
                yield dropped, dict(zip(short, stems.values(), strict=True))


def _family(
    scores: Side, labels: Side, keys: dict[str, str], stems: dict[str, str]
) -> list[tuple[str, str]] | None:
    """Where each example has several files that differ in their ending, those of its masks."""
    first = next(iter(keys))
    ends = [stem[len(first) :] for stem in stems if stem.startswith(first)]
    ends = [e for e in ends if e[:1] in _SEPARATORS and all(key + e in stems for key in keys)]
    if len(ends) < 2 or len(keys) < 2:
        return None
    own = (
        re.escape(stem_of(keys[first])[len(first) :])
        if _plain(keys[first]).startswith(first)
        else ""
    )
    names = [stems[first + end] for end in ends]
    likely = next((name for name in names if re.search("(?i)trainid|seg|mask", name)), names[0])
    pattern = rf"pattern:(.+?)(?:{own}|{re.escape(stem_of(likely)[len(first) :])})\.[\w.]+$"
    raise FileError(
        f"{labels.source}: has several files for each example of {scores.source}, such as "
        f"{listed(names, 5)}. Choose the masks, as in --pair-by {shlex.quote(pattern)}"
    )


def _joined(
    scores: Side, labels: Side, left: dict[str, str], right: dict[str, str], *, spare: bool
) -> list[tuple[str, str]]:
    only = [
        sorted(mine[key] for key in mine.keys() - theirs.keys())
        for mine, theirs in ((left, right), (right, left))
    ]
    if only[0] or (only[1] and not spare):
        sides = zip((scores, labels), only, strict=True)
        problems = [f"only in {side.source}: {listed(names)}" for side, names in sides if names]
        way = (
            "If their names differ by rule, pass --pair-by pattern:REGEX, whose bracket holds what "
            "they share, or --pair-by position."
            if only[0]
            else "To leave out the labels that have no scores, pass --pair-by name."
        )
        raise FileError(f"Some files are unpaired; {'; '.join(problems)}. {way}")
    if only[1]:
        log_inferred(f"In {labels.source}, {len(only[1])} have no scores and were left out.")
    return [(name, right[key]) for key, name in left.items()]


def _matching(side: Side, pattern: re.Pattern[str]) -> Side:
    names = list(filter(pattern.search, side.names))
    if not names:
        raise FileError(f"{side.source}: no name matches --pair-by, such as {side.names[0]}.")
    if len(names) < len(side.names):
        log_inferred(
            f"In {side.source}, {len(names)} of {len(side.names)} names match the pattern."
        )
    return Side(side.source, names)


def first_group(pattern: re.Pattern[str]) -> Callable[[str], str]:
    return lambda name: next((str(match[1]) for match in pattern.finditer(name)), name)


def _keyed(side: Side, key: Callable[[str], str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in side.names:
        if (other := found.setdefault(key(name), name)) != name:
            raise FileError(
                f"{side.source}: {other} and {name} would pair with the same file. Remove one, or "
                "choose by --pair-by pattern:REGEX."
            )
    return found


def _plain(name: str) -> str:
    # macOS stores accents decomposed, and other systems composed.
    return unicodedata.normalize("NFC", stem_of(name)).casefold()


def _by_number(name: str) -> list[int | str]:
    """A sort key under which 2 comes before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", name))]
