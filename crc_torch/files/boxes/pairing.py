"""Which image of the results is which image of the annotations."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..formats.images import stem_of
from ..formats.messages import FileError, list_some, log_inferred, warn_ambiguous
from ..joining import join_examples
from ..request import Request
from .box_file import BoxFile, Image, id_text, plain_number

# An index into one list of images, for each index into another that has a partner.
Partners = dict[int, int]

# stem_of knows the suffixes of maps and masks. Photographs and scans also have these.
_PHOTO_SUFFIX = re.compile(r"(?i)\.(webp|avif|heic|jfif|jp2|ppm|pgm|dng|mpo|dcm)$")
# A few images may have nothing in them. If more than this share have no labels, that is doubted.
_PLAUSIBLE_UNLABELLED_SHARE = 0.1


class Examples(NamedTuple):
    """The images that are evaluated.

    Attributes:
        images: Those of the annotations, and then any that only the results have.
        of_results: The example that each image of the results is.
        of_truth: The example that each image of the annotations is, or −1 if it is left out.
    """

    images: list[Image]
    of_results: list[int]
    of_truth: list[int]


def pair_images(results: BoxFile, truth: BoxFile, request: Request) -> Examples:
    """Make the annotations' images the examples, and find each one's results."""
    partners = _find_partners(results, truth)
    spare = [i for i in range(len(results.images)) if i not in partners]
    if spare and not partners:
        raise FileError(
            f"{results.source} and {truth.source} share none of their images. The first has "
            f"{_some_names(results.images)}. The second has {_some_names(truth.images)}."
        )
    if spare:
        _report_spare_results([results.images[i] for i in spare], results, truth)

    # The images are paired already, so they are joined by their positions in the annotations.
    scored = dict.fromkeys(map(str, partners.values()))
    labelled = dict.fromkeys(map(str, range(len(truth.images))))
    joined = join_examples(scored, labelled, request, plural="images")
    example_of = {int(position): i for i, position in enumerate(joined.values())}

    images = [truth.images[position] for position in example_of]
    of_results = []
    for i, image in enumerate(results.images):
        if i in partners:
            of_results.append(example_of[partners[i]])
        else:
            of_results.append(len(images))
            images.append(image)
    return Examples(images, of_results, [example_of.get(k, -1) for k in range(len(truth.images))])


def match_ids(images: Sequence[Image], others: Sequence[Image]) -> Partners:
    """Pair images whose ids are the same text, or else the same number, as 7 and "007" are."""
    ids = [id_text(image.id) for image in images]
    other_ids = [id_text(image.id) for image in others]
    partners = _match_keys(ids, other_ids)
    if len(partners) == len(ids):
        return partners
    return _match_keys([*map(plain_number, ids)], [*map(plain_number, other_ids)]) | partners


def bare_stem(name: str) -> str:
    """Return an image's name without its folders and its suffix."""
    return _stem(_posix(name)).rpartition("/")[2]


def _find_partners(results: BoxFile, truth: BoxFile) -> Partners:
    """Pair by file names where both sides give them, and else by the reading that pairs most."""
    both_have_names = all(image.file_name for image in (*results.images, *truth.images))
    if both_have_names:
        partners = _match_file_names(results.images, truth.images)
        if partners:
            return partners

    ids = [id_text(image.id) for image in results.images]
    true_names = [image.name for image in truth.images]
    readings: list[Callable[[], Partners]] = [
        lambda: _match_keys(ids, [id_text(image.id) for image in truth.images]),
        lambda: _match_names(ids, true_names),
        lambda: match_ids(results.images, truth.images),
        # Ultralytics turns the file name 0007.jpg into the id 7.
        lambda: _match_keys(_numbers_in(ids), _numbers_in(true_names)),
        lambda: _match_names(
            [image.other_name or image.name for image in results.images],
            [image.other_name or image.name for image in truth.images],
        ),
    ]
    best: Partners = {}
    for read in readings:
        if len(best) < len(ids):
            best = max(best, read(), key=len)

    # A file in a folder may well be named after an id.
    names_differ = all(image.name != str(image.id) for image in (*results.images, *truth.images))
    if best and names_differ and truth.kind != "voc":
        warn_ambiguous(
            f"{results.source} and {truth.source} share no file name, so their images were paired "
            f"by id. They are called {_some_names(results.images)} and {_some_names(truth.images)}."
        )
    return best


def _match_file_names(images: Sequence[Image], others: Sequence[Image]) -> Partners:
    by_name = _match_names([image.name for image in images], [image.name for image in others])
    # An id tells apart the images that have the same name.
    by_id = match_ids(images, others)
    by_both = {
        i: k for i, k in by_id.items() if bare_stem(images[i].name) == bare_stem(others[k].name)
    }
    if any(by_id.get(i, k) != k for i, k in by_name.items()):
        log_inferred("The images were paired by their file names, since their ids differ.")
    return by_both | by_name


def _match_names(names: list[str], others: list[str]) -> Partners:
    """Pair paths by as much of their ends as they share, whatever their suffix and letter case."""
    names = list(map(_posix, names))
    others = list(map(_posix, others))
    most_folders = min(
        max((name.count("/") for name in side), default=0) for side in (names, others)
    )
    partners: Partners = {}
    for simplify in (str, _stem, lambda name: _stem(name).casefold()):
        for n_parts in range(most_folders + 1, 0, -1):
            if len(partners) == len(names):
                return partners
            tail = partial(_tail, n_parts=n_parts)
            keys = [tail(simplify(name)) for name in names]
            n_uses = Counter(keys)
            taken = set(partners.values())
            for i, k in _match_keys(keys, [tail(simplify(name)) for name in others]).items():
                if n_uses[keys[i]] == 1 and k not in taken:
                    partners.setdefault(i, k)
    return partners


def _match_keys(keys: Sequence[Hashable], others: Sequence[Hashable]) -> Partners:
    """Pair each key with the one equal key among the ``others``. None pairs with nothing."""
    n_uses = Counter(others)
    position = {key: k for k, key in enumerate(others) if key is not None and n_uses[key] == 1}
    return {i: position[key] for i, key in enumerate(keys) if key in position}


def _numbers_in(names: list[str]) -> list[str | None]:
    """Return the number that each name is, apart from its suffix and folders, if no other is it."""
    numbers = [plain_number(bare_stem(name)) for name in names]
    n_uses = Counter(numbers)
    return [number if n_uses[number] == 1 else None for number in numbers]


def _posix(name: str) -> str:
    return id_text(name).replace("\\", "/")


def _stem(name: str) -> str:
    return _PHOTO_SUFFIX.sub("", stem_of(name))


def _tail(name: str, n_parts: int) -> str:
    return "/".join(name.split("/")[-n_parts:])


def _some_names(images: Sequence[Image], most: int = 3) -> str:
    return list_some([image.name for image in images], most)


def _report_spare_results(spare: list[Image], results: BoxFile, truth: BoxFile) -> None:
    """Refuse results for unknown images, unless the labels' format leaves out empty images."""
    path = Path(truth.source)
    is_one_image = truth.kind in ("text", "voc") and path.is_file()
    if truth.kind == "coco" or is_one_image:
        hint = ""
        if is_one_image:
            hint = f" That file is for one image. Pass its folder, {path.parent}, as the labels."
        raise FileError(
            f"{results.source}: has results for images that {truth.source} lacks: "
            f"{_some_names(spare, 10)}.{hint}"
        )
    message = (
        f"{len(spare)} images of {results.source} are not in {truth.source}, and were taken to "
        f"have no true boxes: {_some_names(spare)}."
    )
    if len(spare) > _PLAUSIBLE_UNLABELLED_SHARE * len(results.images):
        warn_ambiguous(message)
    else:
        log_inferred(message)
