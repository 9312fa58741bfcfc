"""Train with Lightning, and keep the checkpoint whose calibrated masks are smallest.

    python examples/lightning_run.py FOLDER

The images are generated, and the checkpoint goes into the folder.
"""

import sys

import lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import crc_torch as crc
from crc_torch.callbacks import LightningCalibration


def patches(n):
    masks = F.avg_pool2d(torch.randn(n, 1, 40, 40), 9, 1) > 0.1
    return DataLoader(TensorDataset(masks + torch.randn(masks.shape), masks), batch_size=16)


class Segmenter(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.predictor = crc.SegmentationPredictor(torch.nn.Conv2d(1, 1, 7, padding=3), alpha=0.1)

    def training_step(self, batch):
        images, masks = batch
        return F.binary_cross_entropy_with_logits(self.predictor.model(images), masks.float())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


lightning.seed_everything(0)
module, best = Segmenter(), ModelCheckpoint(sys.argv[1], monitor="crc_set_size")
callbacks = [LightningCalibration(module.predictor, patches(200)), best]
lightning.Trainer(max_epochs=3, callbacks=callbacks, logger=False).fit(module, patches(500))

# Those 200 chose the checkpoint, so the promise needs fresh examples.
predictor = Segmenter.load_from_checkpoint(best.best_model_path).predictor
print(predictor.calibrate(patches(300)))
tested = predictor.evaluate(patches(500))
print(tested)
