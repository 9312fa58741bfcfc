"""A step function of float32 scores, read from two tables by their bits.

On a CPU this is many times faster than a search for each score.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_TRAILING = 11
_PAGE, _PAGES = 2**_TRAILING, 2 ** (32 - _TRAILING)


class Lookup:
    """``function``, whose values are int16, not negative, and change only at ``cuts``.

    The scores that share their leading bits are a page. Most pages have one value, and the others
    have a cell for each score. That takes 8 MB, and 4 kB for each cut.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], cuts: Tensor) -> None:
        def at(places: np.ndarray) -> np.ndarray:
            scores = (places - 2**31).astype(np.int32).view(np.float32)
            return function(torch.from_numpy(scores)).numpy()

        # A score's place is its bits, from 0 up. Negative scores come first, and descend.
        bits = cuts.view(torch.int32).numpy().astype(np.int64) + 2**31
        places = np.unique([0, 1, 2**31, *bits, *(bits + 1)])
        places = places[np.diff(at(places), prepend=-1) != 0]
        pages = np.repeat(at(places).astype(np.int32), np.diff(-(-places // _PAGE), append=_PAGES))

        mixed = np.unique(places[places % _PAGE > 0] // _PAGE)
        inner = np.union1d(mixed * _PAGE, places[np.isin(places // _PAGE, mixed)])
        starts = np.searchsorted(mixed, inner // _PAGE) * _PAGE + inner % _PAGE
        self._zero = len(mixed) * _PAGE
        cells = np.repeat(at(inner).astype(np.int16), np.diff(starts, append=self._zero))
        # A page holds its value, or else how far before the values its cells start.
        plain = np.arange(pages.max() + 1, dtype=np.int16)
        pages[mixed] = np.arange(-self._zero, 0, _PAGE)
        self._pages, self._cells = map(torch.from_numpy, (pages, np.concatenate([cells, plain])))

    def __call__(self, scores: Tensor) -> Tensor:
        bits = scores.reshape(-1).view(torch.int32)
        page = self._pages.index_select(0, (bits >> _TRAILING).add_(_PAGES // 2))
        cell = (page >> 31).bitwise_and_(bits).bitwise_and_(_PAGE - 1).add_(page).add_(self._zero)
        return self._cells.index_select(0, cell).long().view(scores.shape)
