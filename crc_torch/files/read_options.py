"""The options that say how to read a user's files, where the files leave that open."""

from dataclasses import dataclass, fields
from typing import Any

from ..calibration.checks import check_choice

MEANINGS = ("absent", "present", "unknown")
CHOICES = {
    "blank": MEANINGS,
    "minus_one": MEANINGS,
    "palette": ("index", "colour"),
    "unanswerable": ("empty", "skip"),
}
# The label of void entries, once the user's own numbers have been mapped to channels.
VOID = -100


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each is a flag of the command line and a key of a config's ``[data]``. None is unstated."""

    pair_by: str | None = None
    id_column: str | None = None
    score_columns: str | None = None
    label_columns: str | None = None
    where: str | None = None
    blank: str | None = None
    minus_one: str | None = None
    label_map: str | None = None
    mask_cut: float | None = None
    palette: str | None = None
    axis_order: str | None = None
    channel: int | None = None
    scale: float | None = None
    ranks: str | None = None
    lengths: str | None = None
    keys: str | None = None
    unanswerable: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), (None, *choices))
        how = self.pair_by
        if how not in (None, "name", "position") and not str(how).startswith("pattern:"):
            raise ValueError(f"--pair-by must be name, position or pattern:REGEX; got {how!r}.")
        if self.scale is not None and not 0 < self.scale < float("inf"):
            raise ValueError(f"--scale must be a positive number; got {self.scale}.")
        for name in ("mask_cut", "channel"):
            if (value := getattr(self, name)) is not None and not value >= 0:
                raise ValueError(f"{flag(name)} cannot be {value}.")

    def stated(self) -> dict[str, Any]:
        return {name: value for name in READ_OPTIONS if (value := getattr(self, name)) is not None}


READ_OPTIONS = tuple(field.name for field in fields(ReadOptions))


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def reusable(reading: dict[str, Any]) -> dict[str, Any]:
    """The part of a calibration's reading that also holds for other examples."""
    return {
        name: value
        for name, value in reading.items()
        if name in READ_OPTIONS
        and name not in ("where", "ranks", "lengths")
        and (name, value) != ("pair_by", "position")
    }
