"""One image's kept and true boxes, as SVG."""

import base64
import io
from collections.abc import Sequence
from html import escape

import numpy as np
from torch import Tensor

from .boxes import Boxes

_COLOURS = {"hit": "#16a34a", "extra": "#2f6fed", "miss": "#e02d1b"}


def box_picture(
    found: Boxes, true: Boxes, takers: list[int], names: Sequence[str] | None, image: Tensor | None
) -> str:
    """``takers``: the detection that takes each true box, or −1."""
    from PIL import Image

    kept = zip(found.corners.tolist(), found.labels.tolist(), strict=True)
    wanted = zip(
        true.corners.tolist(), true.labels.tolist(), true.scores.tolist(), takers, strict=True
    )
    drawn = [("hit" if i in takers else "extra", *box) for i, box in enumerate(kept)]
    drawn = sorted(drawn, key=lambda box: box[0] == "hit")[-60:]
    drawn += [("miss", box, label) for box, label, counts, taker in wanted if counts and taker < 0]
    width, height = (1.03 * max([1e-3, *(box[axis] for _, box, _ in drawn)]) for axis in (2, 3))
    parts = ['<rect width="100%" height="100%" fill="#eef1f5"/>']
    if image is not None and image.ndim > 1:
        pixels = image.numpy()
        picture, stream = (
            Image.fromarray(np.uint8(pixels * (255 / max(pixels.max(), 1e-9)))),
            io.BytesIO(),
        )
        width, height = picture.size
        picture.thumbnail((480, 480))
        picture.convert("RGB").save(stream, "JPEG")
        data = base64.b64encode(stream.getvalue()).decode()
        parts = [f'<image width="{width}" height="{height}" href="data:image/jpeg;base64,{data}"/>']
    unit = max(width, height) / 300
    for kind, (left, top, right, bottom), label in drawn:
        colour, name = _COLOURS[kind], names[label] if names and 0 <= label < len(names) else label
        parts.append(
            f'<rect x="{left:g}" y="{top:g}" width="{right - left:g}" height="{bottom - top:g}" '
            f'fill="none" stroke="{colour}" '
            f'stroke-width="{unit * (1 if kind == "extra" else 2):g}"/>'
        )
        parts += [
            f'<text x="{left + 3 * unit:g}" y="{top + 12 * unit:g}" font-size="{12 * unit:g}" '
            f'fill="{colour}">{escape(str(name))}</text>'
        ] * (kind != "extra")
    return (
        f'<svg viewBox="0 0 {width:g} {height:g}" style="max-height: 18rem" role="img" '
        f'aria-label="The kept boxes against the true ones">{"".join(parts)}</svg>'
    )
