"""What several commands read from their arguments."""

from argparse import Namespace
from typing import Any

from ..calibration.checks import flag
from ..calibration.result import Calibration
from ..files.ids import is_by_name, is_path
from ..files.read_options import READ_OPTIONS, ReadOptions

# For --clusters and --groups, the key under which a calibration's settings store the flag's value.
_SETTING_OF_ID_FLAG = {"clusters": "clusters_from", "groups": "groups_from"}


def reusable_id_sources(arguments: Namespace) -> dict[str, str]:
    """Return the values of ``--clusters`` and ``--groups`` that a calibration should store.

    Only a rule that derives ids from the examples' names, such as ``--groups folder``, is stored,
    because it also applies to new data. A file of ids covers only the present examples.
    """
    settings = {}
    for name, key in _SETTING_OF_ID_FLAG.items():
        source = getattr(arguments, name)
        if source and is_by_name(source):
            settings[key] = source
    return settings


def load_calibration(arguments: Namespace) -> Calibration:
    """Read the calibration file, and complete ``arguments`` from it.

    A missing ``--clusters`` or ``--groups`` is set to what :func:`reusable_id_sources` stored.
    """
    calibration = Calibration.load(arguments.calibration)
    for name, key in _SETTING_OF_ID_FLAG.items():
        stored = calibration.settings.get(key)
        if getattr(arguments, name) is None and isinstance(stored, str) and is_by_name(stored):
            setattr(arguments, name, stored)
    if calibration.groups and arguments.groups is None:
        first_group = next(iter(calibration.groups))
        raise ValueError(
            "Each group has its own threshold, so pass --groups. Where all the examples are of one "
            f"group, that is --groups all:{first_group}"
        )
    return calibration


def read_options(arguments: Namespace) -> ReadOptions:
    """Return the options for reading files. An option is None if the command lacks its flag."""
    return ReadOptions(**{name: getattr(arguments, name, None) for name in READ_OPTIONS})


def id_and_length_files(arguments: Namespace) -> list[str]:
    """Return those values of ``--clusters``, ``--groups`` and ``--lengths`` that name a file."""
    sources = (arguments.clusters, arguments.groups, arguments.lengths)
    return [source for source in sources if source and is_path(source)]


def unused_option_error(task: str, name: str, value: Any) -> ValueError:
    """Return the error for an option that was given and means nothing to ``task``."""
    # Two flags are not spelt like the option that they set.
    if name == "check_alignment":
        typed_flag = "--no-alignment-check"
    elif name == "logits" and not value:
        typed_flag = "--probabilities"
    else:
        typed_flag = flag(name)
    return ValueError(f"The task {task} has no use for the option {typed_flag}.")
