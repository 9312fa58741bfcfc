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
Plain = Smooth | DivideByTotal | CumulativeShare | Custom
Transform = Plain | Learned | Distinct | PerLeaf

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
    """What a calibration records of ``transform``."""
    if transform is None:
        return None
    if isinstance(transform, Custom):
        return {"name": "custom", "label": transform.label}
    for name, kind in _BUILT_IN.items():
        if type(transform) is kind:
            return {"name": name, **asdict(transform)}
    raise ValueError(
        "A calibration must record its transform: wrap yours as "
        'crc_torch.transforms.Custom(function, label="…").'
    )


def rebuild(description: dict[str, Any] | None) -> Transform | None:
    """The built-in transform that ``description`` names."""
    if description is None:
        return None
    options = dict(description)
    name = options.pop("name", None)
    if name == "custom":
        raise ValueError(
            f"The transform {options.get('label')!r} exists only in its author's code."
        )
    if name not in _BUILT_IN:
        raise ValueError(f"The transform must be one of {', '.join(_BUILT_IN)}; got {name!r}.")
    try:
        transform: Transform = _BUILT_IN[name](**options)
    except TypeError:
        numbers = " and ".join(field.name for field in fields(_BUILT_IN[name]))
        takes = f"the number{'s' * (' ' in numbers)} {numbers}" if numbers else "no options"
        raise ValueError(f"The transform {name} takes {takes}; got {options}.") from None
    return transform
