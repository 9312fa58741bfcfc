"""After deployment: a fixed threshold, its alarm and online control, on a stream that shifts.

    python examples/polyp_stream.py DATA/polyps stream.png

The folder holds predictions/SET/*.png and masks/SET/*.png. The threshold is calibrated on Kvasir
and CVC-ClinicDB, and then meets CVC-ColonDB and ETIS, on which the model does worse.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

import crc_torch as crc

folder, out = map(Path, sys.argv[1:3])


def frames(*sets):
    """Each frame as a batch of one, (scores, mask), at 176 × 176 and in the order of the names."""

    def read(path, method):
        return torch.from_numpy(np.array(Image.open(path).resize((176, 176), method)))[None]

    return [
        (
            read(folder / "predictions" / path.parent.name / path.name, Image.BILINEAR) / 255,
            read(path, Image.NEAREST) > 127,
        )
        for name in sets
        for path in sorted(folder.glob(f"masks/*{name}*/*.png"))
    ]


held_out, stream = frames("Kvasir", "ClinicDB"), frames("ColonDB", "ETIS")
plain = crc.SegmentationPredictor(alpha=0.1, from_logits=False)
smooth = crc.SegmentationPredictor(alpha=0.1, from_logits=False, transform=crc.transforms.Smooth(4))
plain.calibrate(held_out)
smooth.calibrate(held_out)

# The monitor watches at a margin above α, since an honest calibration may lie a little above it.
# These frames come from videos, whose ids are lost. With them, it should get one loss for each.
monitor = crc.RiskMonitor(alpha=0.12)
online = {"online": crc.OnlinePredictor(plain), "online, smoothed": crc.OnlinePredictor(smooth)}
runs = {name: [] for name in ("fixed threshold", *online)}
for scores, mask in stream:
    loss = plain.losses(scores, mask)
    monitor.update(loss)
    runs["fixed threshold"].append(
        (loss.item(), plain(scores).float().mean(), plain.calibration.threshold)
    )
    for name, predictor in online.items():
        threshold, sets = predictor.threshold, predictor(scores)
        loss = predictor.update(scores, mask, sets)
        runs[name].append((loss.item(), sets.float().mean(), threshold))

print(monitor)
figure = Figure(figsize=(7.5, 6.5), dpi=130, layout="constrained")
risk, size, cut = figure.subplots(3, sharex=True)
steps = np.arange(1, len(stream) + 1)
for name, values in runs.items():
    losses, sizes, thresholds = np.array(values).T
    print(f"{name}: risk {losses.mean():.4f}, with {sizes.mean():.1%} of the image")
    risk.plot(steps, losses.cumsum() / steps, label=name)
    size.plot(steps, sizes.cumsum() / steps)
    cut.plot(steps, thresholds.clip(1e-5, 1), linewidth=0.9)
risk.axhline(0.1, color="black", linestyle="--", linewidth=1, label="α")
for axis in (risk, size, cut) if monitor.alarm else ():
    axis.axvline(monitor.alarm_at, color="firebrick", label="alarm for the fixed threshold")
risk.set(ylabel="risk so far", ylim=(0, 0.4))
size.set(ylabel="share of the image so far", ylim=(0, None))
cut.set(ylabel="threshold (0 at the bottom)", yscale="log", xlabel="frames")
figure.legend(*risk.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
figure.savefig(out)
