"""Class scores and labels in array files."""

import os

import numpy as np
import pytest
import torch

from tests.files.small_table import LABELS, SCORES, THRESHOLD
from tests.forms import ARRAY_FORMS


@pytest.mark.parametrize("suffix", ARRAY_FORMS)
def test_every_form_of_array_is_read_and_a_truncated_one_is_named(calibrate, suffix, tmp_path):
    scores = tmp_path / f"s{suffix}"
    labels = tmp_path / f"l{suffix}"
    ARRAY_FORMS[suffix](scores, SCORES)
    ARRAY_FORMS[suffix](labels, LABELS)
    arguments = ("--scores", scores, "--labels", labels)
    assert calibrate("multilabel", *arguments).threshold == THRESHOLD
    scores.write_bytes(scores.read_bytes()[:200])
    assert scores.name in calibrate("multilabel", *arguments, status=2)


def test_archives_need_a_key_and_nothing_is_unpickled(calibrate, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "both.npz", first=SCORES, second=LABELS)
    np.save(tmp_path / "trap.npy", np.array([Trap()]))
    torch.save(Trap(), tmp_path / "trap.pt")
    with (tmp_path / "huge.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    messages = {
        "both.npz": "first, second",
        "both.npz:third": "first, second",
        "trap.npy": "pickled",
        "trap.pt": "pickled",
        "huge.npy": "limit",
        "none.npy": "no such",
    }
    for name, message in messages.items():
        arguments = ("--scores", tmp_path / name, "--labels", tmp_path / "both.npz:second")
        assert message in calibrate("multilabel", *arguments, status=2)
    assert not (tmp_path / "ran").exists()
