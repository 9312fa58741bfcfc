"""The whole workflow on generated images, with no download."""

from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from torch import Tensor, nn

from ..atomic import replacing
from ..tasks.mask_picture import mask_picture, pixel_kinds
from ..tasks.segmentation import SegmentationPredictor
from .report import write_report
from .summary import summarize
from .trials import run_trials

_SIZE = 64


def lesions(n: int) -> tuple[Tensor, Tensor]:
    """(n, 1, 64, 64) images of one faint, lobed patch on mottled tissue, and their masks."""

    def between(low: float, high: float) -> Tensor:
        return torch.empty(n, 1, 1, 1).uniform_(low, high)

    def mottle(cells: int) -> Tensor:
        return F.interpolate(torch.randn(n, 1, cells, cells), size=_SIZE, mode="bicubic")

    axis = torch.linspace(-1, 1, _SIZE)
    x, y = axis - between(-0.45, 0.45), axis[:, None] - between(-0.45, 0.45)
    radius = between(0.2, 0.5) * (1 + 0.15 * torch.sin(3 * torch.atan2(y, x) + between(0, 6.3)))
    depth = radius - torch.hypot(x, y * between(0.8, 1.3))
    lesion = between(0.35, 1.1) * torch.sigmoid(14 * depth)
    return lesion + 0.2 * mottle(8) + 0.1 * mottle(20) + 0.2 * torch.randn_like(depth), depth > 0


def train(images: Tensor, masks: Tensor, steps: int) -> nn.Module:
    """A small network, whose logits come at a quarter of the input's size."""

    def layer(before: int, after: int, stride: int = 1, dilation: int = 1) -> nn.Module:
        convolution = nn.Conv2d(before, after, 3, stride, padding=dilation, dilation=dilation)
        return nn.Sequential(convolution, nn.BatchNorm2d(after), nn.ReLU())

    model = nn.Sequential(
        layer(1, 12, 2),
        layer(12, 24, 2),
        layer(24, 24, 1, 2),
        layer(24, 24, 1, 3),
        nn.Conv2d(24, 1, 1),
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(steps):
        rows = torch.randint(len(images), (32,))
        logits = F.interpolate(model(images[rows]), size=_SIZE, mode="bilinear")
        loss = F.binary_cross_entropy_with_logits(logits, masks[rows].float())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return model


def run_demo(out: Path, say: Callable[[str], None]) -> None:
    """Train, calibrate, test and report, into the folder ``out``."""
    say("Training a small network on generated lesion-like images. They are not medical data.")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = train(*lesions(600), steps=300)
        images, masks = lesions(1000)
    batches = list(zip(images.split(100), masks.split(100), strict=True))

    predictor = SegmentationPredictor(model, alpha=0.1)
    result = predictor.calibrate(batches[:5])
    say(f"\n{result}\n\nHeld out: {predictor.evaluate(batches[5:])}\n")
    trials = run_trials(predictor, batches, n_calibration=500)
    for heading, text in summarize(trials)[1:]:
        say(f"{heading} {text}")
    with replacing(out) as draft:
        result.save(draft / "calibration.json")
        _contact_sheet(predictor, images[500:506], masks[500:506]).save(draft / "masks.png")
        write_report(trials, draft, title="Demo: generated lesion-like images")
    say(f"\nWrote the masks to {out / 'masks.png'} and the report to {out / 'report.html'}")


def _contact_sheet(predictor: SegmentationPredictor, images: Tensor, masks: Tensor) -> Image.Image:
    with torch.no_grad():
        usual = F.interpolate(predictor.model.eval()(images), size=_SIZE, mode="bilinear") >= 0
    rows = {
        "Generated images": [
            Image.fromarray((110 * image[0] + 90).clamp(0, 255).byte().numpy()) for image in images
        ]
    }
    for title, sets in (
        ("The usual cut at 0.5 (hits white, false positives blue, misses red)", usual),
        (f"Calibrated to miss at most {predictor.alpha:.0%} on average", predictor(images)),
    ):
        pairs = zip(sets.split(1), masks, strict=True)
        rows[title] = [mask_picture(pixel_kinds(*pair)) for pair in pairs]

    tile, gap, caption = 2 * _SIZE, 6, 26
    size = (len(images) * (tile + gap) + gap, len(rows) * (tile + caption) + gap)
    sheet = Image.new("RGB", size, "white")
    for r, (title, pictures) in enumerate(rows.items()):
        top = r * (tile + caption)
        ImageDraw.Draw(sheet).text((gap, top + 6), title, fill="black", font_size=14)
        for c, picture in enumerate(pictures):
            small = picture.resize((tile, tile), Image.Resampling.NEAREST)
            sheet.paste(small, (gap + c * (tile + gap), top + caption))
    return sheet
