"""Finding the highest threshold that a rule accepts, by ever finer grids.

This serves rules that read more than the sum of the losses, such as the quantile's. There are
finitely many floats, so a fixed number of rounds ends at the exact answer, and no round needs a
sync.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# A round's loss table should have about this many cells.
_CELLS = 2**18
# A round divides the range into from 2**2 to 2**6 parts.
_FEWEST_BITS = 2
_MOST_BITS = 6


def search(choose: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, *, rows: int) -> Tensor:
    """Return the highest accepted threshold from ``low`` to ``high``, or else ``low``.

    Args:
        choose: Takes (strata, m) descending thresholds, and returns each stratum's first column
            that the rule accepts. It returns m or more if there is none.
        low: (strata,).
        high: (strata,).
        rows: How many rows the loss tables will have.
    """
    dtype = low.dtype
    bits = (_CELLS // max(rows, 1)).bit_length()
    bits = min(max(bits, _FEWEST_BITS), _MOST_BITS)
    parts = 2**bits
    rounds = -(-torch.finfo(dtype).bits // bits)

    # These are integer keys of floats (see to_keys), with accepted ≤ the answer's key < refused.
    accepted = to_keys(low).long()[:, None]
    refused = to_keys(high).long()[:, None] + 1
    for _ in range(rounds):
        # Stop early only on the CPU, since the test would cost a sync on a device.
        if accepted.is_cpu and torch.equal(accepted + 1, refused):
            break
        keys = _descending_keys(accepted, refused, parts)
        column = choose(from_keys(keys, dtype)).clamp(max=parts)[:, None]
        accepted = keys.gather(1, column)
        # The key before the accepted one is the lowest that the rule has refused.
        refused = torch.cat([refused, keys], dim=1).gather(1, column)
        refused = torch.maximum(refused, accepted + 1)
    return from_keys(accepted[:, 0], dtype)


def to_keys(scores: Tensor) -> Tensor:
    """Number the floats in their order, so that neighbours differ by 1. Both zeros get 0."""
    integers = torch.int32 if scores.dtype == torch.float32 else torch.int64
    bits = scores.view(integers)
    # A float is a sign and a magnitude, and its magnitude's bits are ordered like an integer's.
    magnitude = bits & torch.iinfo(integers).max
    sign = bits >> (torch.iinfo(integers).bits - 1)  # −1 or 0
    return magnitude.bitwise_xor_(sign).sub_(sign)  # two's complement negation, where sign is −1


def from_keys(keys: Tensor, dtype: torch.dtype) -> Tensor:
    """Invert :func:`to_keys`."""
    keys = keys.to(torch.int32 if dtype == torch.float32 else torch.int64)
    return keys.abs().view(dtype) * keys.sign()


def _descending_keys(accepted: Tensor, refused: Tensor, parts: int) -> Tensor:
    """Spread (strata, parts + 1) keys evenly from just below ``refused`` down to ``accepted``."""
    # This is ⌈(refused − accepted) / parts⌉. The difference itself may not fit in an int64.
    stride = refused // parts - accepted // parts + (refused % parts > accepted % parts)
    ascending = torch.cat([accepted, stride.expand(-1, parts)], dim=1).cumsum(1)
    return torch.minimum(ascending, refused - 1).flip(1)
