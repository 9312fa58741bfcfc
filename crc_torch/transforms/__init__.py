"""Transforms of one example's scores, which can make sets smaller at the same risk.

Pass one to a predictor as ``transform=``. It keeps the guarantee only if it was chosen without
looking at the calibration data, and one that is fitted never sees the examples that calibrate.
"""

from dataclasses import asdict, fields
from typing import Any

from .learned import Even, Learned
from .maps import TOP_ONLY as TOP_ONLY
from .maps import CumulativeShare, Custom, DivideByTotal, Smooth
from .ranks import Distinct, PerLeaf

__all__ = [
    "CumulativeShare",
    "Custom",
    "Distinct",
    "DivideByTotal",
    "Even",
    "Learned",
    "PerLeaf",
    "Smooth",
]

# These map probabilities of shape (N, classes, …) to scores in [0, 1] of the same shape.
MapTransform = Smooth | DivideByTotal | CumulativeShare | Custom
Transform = MapTransform | Learned | Distinct | PerLeaf

# These are the names in calibration files, in configs and on the command line.
_BUILT_IN: dict[str, Any] = {
    "smooth": Smooth,
    "divide-by-total": DivideByTotal,
    "cumulative-share": CumulativeShare,
    "learned": Learned,
    "even": Even,
    "distinct": Distinct,
    "per-leaf": PerLeaf,
}


def describe(transform: Transform | None) -> dict[str, Any] | None:
    """Return what a calibration records of ``transform``: its name and its options."""
    if transform is None:
        return None
    if isinstance(transform, Custom):
        return {"name": "custom", "label": transform.label}
    for name, transform_class in _BUILT_IN.items():
        # A subclass may score differently, so it cannot go under its parent's name.
        if type(transform) is transform_class:
            return {"name": name, **asdict(transform)}
    raise ValueError(
        "A calibration must record its transform: wrap yours as "
        'crc_torch.transforms.Custom(function, label="…").'
    )


def rebuild(description: dict[str, Any] | None) -> Transform | None:
    """Return the built-in transform that ``description`` names. This inverts :func:`describe`."""
    if description is None:
        return None
    options = dict(description)
    name = options.pop("name", None)
    if name == "custom":
        raise ValueError(
            f"The custom transform {options.get('label')!r} cannot be rebuilt from a file. Use the "
            "calibration from Python, in a predictor that has the same transform."
        )
    if name not in _BUILT_IN:
        raise ValueError(f"The transform must be one of {', '.join(_BUILT_IN)}; got {name!r}.")
    transform_class = _BUILT_IN[name]
    try:
        transform: Transform = transform_class(**options)
    except TypeError:
        accepted = _options_in_words(transform_class)
        raise ValueError(f"The transform {name} takes {accepted}; got {options}.") from None
    return transform


def _options_in_words(transform_class: Any) -> str:
    names = [field.name for field in fields(transform_class)]
    if not names:
        return "no options"
    if len(names) == 1:
        return f"the number {names[0]}"
    return f"the numbers {' and '.join(names)}"
