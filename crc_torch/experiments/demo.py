"""The whole workflow on generated images, with no download."""

from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from torch import Tensor, nn

from ..atomic import atomic_write
from ..tasks.pictures.masks import mask_picture, pixel_kinds
from ..tasks.segmentation import SegmentationPredictor
from .report import write_report
from .summary import summarize
from .trials import run_trials

_IMAGE_SIZE = 64

_N_TRAINING = 600
_TRAINING_STEPS = 300
_TRAINING_BATCH_SIZE = 32

_N_CALIBRATION = 500
_N_TEST = 500
_BATCH_SIZE = 100

# The sheet of masks: how many images it shows, and its dimensions in pixels.
_N_SHOWN = 6
_TILE = 2 * _IMAGE_SIZE
_GAP = 6
_CAPTION_HEIGHT = 26


def run_demo(out: Path, say: Callable[[str], None]) -> None:
    """Train, calibrate, test and report into the folder ``out``. ``say`` prints the progress."""
    say("Training a small network on generated lesion-like images. They are not medical data.")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = _train(*lesions(_N_TRAINING))
        images, masks = lesions(_N_CALIBRATION + _N_TEST)
    batches = list(zip(images.split(_BATCH_SIZE), masks.split(_BATCH_SIZE), strict=True))
    first_test_batch = _N_CALIBRATION // _BATCH_SIZE

    predictor = SegmentationPredictor(model, alpha=0.1)
    calibration = predictor.calibrate(batches[:first_test_batch])
    evaluation = predictor.evaluate(batches[first_test_batch:])
    say(f"\n{calibration}\n\nHeld out: {evaluation}\n")

    trials = run_trials(predictor, batches, n_calibration=_N_CALIBRATION)
    # The first paragraph states the guarantee, which the printed calibration already did.
    for heading, text in summarize(trials)[1:]:
        say(f"{heading} {text}")

    shown = slice(_N_CALIBRATION, _N_CALIBRATION + _N_SHOWN)
    with atomic_write(out) as draft:
        calibration.save(draft / "calibration.json")
        _compare_masks(predictor, images[shown], masks[shown]).save(draft / "masks.png")
        write_report(trials, draft, title="Demo: generated lesion-like images")
    say(f"\nWrote the masks to {out / 'masks.png'} and the report to {out / 'report.html'}")


def lesions(n: int) -> tuple[Tensor, Tensor]:
    """Generate (n, 1, 64, 64) images of a faint, lobed patch on mottled tissue, and their masks."""

    def uniform(low: float, high: float) -> Tensor:
        return torch.empty(n, 1, 1, 1).uniform_(low, high)

    def mottle(cells: int) -> Tensor:
        """Return smooth noise, upsampled from ``cells`` × ``cells`` random values."""
        return F.interpolate(torch.randn(n, 1, cells, cells), size=_IMAGE_SIZE, mode="bicubic")

    # Coordinates from the patch's centre.
    axis = torch.linspace(-1, 1, _IMAGE_SIZE)
    x = axis - uniform(-0.45, 0.45)
    y = axis[:, None] - uniform(-0.45, 0.45)

    mean_radius = uniform(0.2, 0.5)
    rotation = uniform(0, 6.3)
    three_lobes = torch.sin(3 * torch.atan2(y, x) + rotation)
    radius = mean_radius * (1 + 0.15 * three_lobes)
    stretch = uniform(0.8, 1.3)
    depth = radius - torch.hypot(x, y * stretch)  # positive inside the patch

    contrast = uniform(0.35, 1.1)
    patch = contrast * torch.sigmoid(14 * depth)
    images = patch + 0.2 * mottle(8) + 0.1 * mottle(20) + 0.2 * torch.randn_like(depth)
    return images, depth > 0


def _train(images: Tensor, masks: Tensor) -> nn.Module:
    """Train a small network, whose logits come at a quarter of the input's size."""
    model = nn.Sequential(
        _layer(1, 12, stride=2),
        _layer(12, 24, stride=2),
        _layer(24, 24, dilation=2),
        _layer(24, 24, dilation=3),
        nn.Conv2d(24, 1, kernel_size=1),
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(_TRAINING_STEPS):
        batch = torch.randint(len(images), (_TRAINING_BATCH_SIZE,))
        logits = _at_full_size(model(images[batch]))
        loss = F.binary_cross_entropy_with_logits(logits, masks[batch].float())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return model


def _layer(in_channels: int, out_channels: int, stride: int = 1, dilation: int = 1) -> nn.Module:
    convolution = nn.Conv2d(
        in_channels, out_channels, 3, stride=stride, padding=dilation, dilation=dilation
    )
    return nn.Sequential(convolution, nn.BatchNorm2d(out_channels), nn.ReLU())


def _at_full_size(logits: Tensor) -> Tensor:
    return F.interpolate(logits, size=_IMAGE_SIZE, mode="bilinear")


def _compare_masks(predictor: SegmentationPredictor, images: Tensor, masks: Tensor) -> Image.Image:
    """Draw the images, their masks at the threshold 0.5, and their calibrated masks, in rows."""
    with torch.no_grad():
        # A logit of 0 is a probability of 0.5.
        uncalibrated = _at_full_size(predictor.model.eval()(images)) >= 0
    calibrated = predictor(images)

    usual_caption = "The usual threshold of 0.5 (hits white, false positives blue, misses red)"
    calibrated_caption = f"Calibrated to miss at most {predictor.alpha:.0%} on average"
    rows = {
        "Generated images": [_grey_picture(image) for image in images],
        usual_caption: _mask_pictures(uncalibrated, masks),
        calibrated_caption: _mask_pictures(calibrated, masks),
    }
    return _contact_sheet(rows)


def _grey_picture(image: Tensor) -> Image.Image:
    # The gain and the offset bring the generated values into the range of 8-bit grey.
    grey_levels = (110 * image[0] + 90).clamp(0, 255)
    return Image.fromarray(grey_levels.byte().numpy())


def _mask_pictures(predicted: Tensor, masks: Tensor) -> list[Image.Image]:
    pairs = zip(predicted.split(1), masks, strict=True)
    return [mask_picture(pixel_kinds(prediction, mask)) for prediction, mask in pairs]


def _contact_sheet(rows: dict[str, list[Image.Image]]) -> Image.Image:
    """Lay out rows of pictures, each under its caption."""
    column_width = _TILE + _GAP
    row_height = _TILE + _CAPTION_HEIGHT
    n_columns = max(len(pictures) for pictures in rows.values())
    size = (n_columns * column_width + _GAP, len(rows) * row_height + _GAP)
    sheet = Image.new("RGB", size, "white")

    for row, (caption, pictures) in enumerate(rows.items()):
        top = row * row_height
        ImageDraw.Draw(sheet).text((_GAP, top + _GAP), caption, fill="black", font_size=14)
        for column, picture in enumerate(pictures):
            tile = picture.resize((_TILE, _TILE), Image.Resampling.NEAREST)
            sheet.paste(tile, (_GAP + column * column_width, top + _CAPTION_HEIGHT))
    return sheet
