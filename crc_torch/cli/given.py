"""What several commands draw from their arguments."""

from argparse import Namespace

from ..calibration.result import Calibration
from ..files.ids import is_by_name, is_path
from ..files.read_options import READ_OPTIONS, ReadOptions


def calibration(arguments: Namespace) -> Calibration:
    """The calibration, whose own way to find ids by name serves where the arguments give none."""
    result = Calibration.load(arguments.calibration)
    for key in ("clusters", "groups"):
        stored = result.settings.get(f"{key}_from")
        if getattr(arguments, key) is None and isinstance(stored, str) and is_by_name(stored):
            setattr(arguments, key, stored)
    if result.groups and arguments.groups is None:
        raise ValueError(
            "Each group has its own threshold, so pass --groups. Where all the examples are of one "
            f"group, that is --groups all:{next(iter(result.groups))}"
        )
    return result


def reading(arguments: Namespace) -> ReadOptions:
    return ReadOptions(**{name: getattr(arguments, name, None) for name in READ_OPTIONS})


def side_files(arguments: Namespace) -> list[str]:
    """The inputs that hold ids or lengths."""
    specs = (arguments.clusters, arguments.groups, arguments.lengths)
    return [spec for spec in specs if spec and is_path(spec)]
