"""A MONAI network on whole volumes, with a promise about a new patient.

    python examples/monai_patients.py FOLDER weights.safetensors calibration.json

The folder holds held-out scans as images/PATIENT_VISIT.nii.gz, and their masks under the same names
in labels/. Put your own network and preprocessing in the place of these.
"""

import sys
from pathlib import Path

from monai import transforms
from monai.data import DataLoader, Dataset
from monai.inferers import sliding_window_inference
from monai.networks.nets import UNet
from safetensors.torch import load_file

import crc_torch as crc

folder, weights, out = map(Path, sys.argv[1:4])
network = UNet(spatial_dims=3, in_channels=1, out_channels=2, channels=(8, 16), strides=(2,))
network.load_state_dict(load_file(weights))

scans = [
    {"image": path, "label": folder / "labels" / path.name, "patient": path.name.split("_")[0]}
    for path in sorted((folder / "images").glob("*.nii.gz"))
]
read = transforms.LoadImaged(["image", "label"], ensure_channel_first=True)
loader = DataLoader(Dataset(scans, read), batch_size=1)  # the volumes differ in size

predictor = crc.SegmentationPredictor(
    lambda image: sliding_window_inference(image, (16, 16, 16), 4, network),
    modules=[network],
    alpha=0.1,
    multiclass=True,
    background=0,
    fields=crc.Fields(inputs="image", targets="label", cluster="patient"),
)
result = predictor.calibrate(loader)
print(result)
result.save(out)
