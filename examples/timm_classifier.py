"""Sets of ImageNet classes that hold the true one for 90% of images.

    python examples/timm_classifier.py FOLDER labels.csv

The table has the columns file and label, which is the class's number. The last quarter of its rows
is kept to test on.
"""

import csv
import sys
from pathlib import Path

import timm
from PIL import Image
from torch.utils.data import DataLoader

import crc_torch as crc

folder, table = map(Path, sys.argv[1:3])
model = timm.create_model("resnet18.a1_in1k", pretrained=True)
prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))

rows = csv.DictReader(table.read_text("utf-8").splitlines())
data = [(prepare(Image.open(folder / r["file"]).convert("RGB")), int(r["label"])) for r in rows]
cut = len(data) * 3 // 4

predictor = crc.ClassificationPredictor(model, alpha=0.1)
print(predictor.calibrate(DataLoader(data[:cut], batch_size=16)))
tested = predictor.evaluate(DataLoader(data[cut:], batch_size=16))
print(tested)

names = timm.data.ImageNetInfo()
classes = predictor(data[-1][0][None])[0].nonzero().flatten().tolist()
print("The last image is one of:", "; ".join(map(names.index_to_description, classes)))
