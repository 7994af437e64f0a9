"""The first release wrote the files in stored/. Never write them anew: add a folder for a new format."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torchoptics_train.cli import main
from torchoptics_train.data import StoredDataset
from torchoptics_train.runs.checkpoint import read_checkpoint

from torchoptics.io import read_image

STORED = Path(__file__).parent / "stored"


def test_a_checkpoint_of_format_1_gives_its_stored_output(tmp_path):
    assert read_checkpoint(STORED / "checkpoint.pt")["format_version"] == 1
    image = STORED / "measurement.tif"
    assert main(["reconstruct", f"checkpoint={STORED}", f"input={image}", f"output_dir={tmp_path}"]) == 0
    wanted = read_image(STORED / "reconstructed.tif").data
    np.testing.assert_allclose(
        read_image(tmp_path / image.name).data, wanted, atol=1e-3 * wanted.max(), rtol=0
    )
    assert np.abs(wanted - read_image(image).data).max() > 0.1 * wanted.max()


def test_a_dataset_of_format_1_gives_its_stored_values():
    dataset = StoredDataset(STORED / "dataset.zarr")
    assert len(dataset) == 3
    assert dataset.config["optics"]["pupil"]["zernike"] == {6: {"normal": [0, 3e-8]}}
    assert [item["unit"] for item in dataset.description["parameters"]] == ["m", "m"]
    for sample, wanted in zip(dataset, json.loads((STORED / "dataset.json").read_text()), strict=True):
        assert {name: float(value) for name, value in sample["parameters"].items()} == wanted["parameters"]
        for name in ("measurement", "truth"):
            assert (sample[name].shape, sample[name].dtype) == ((1, 28, 30), torch.float32)
            assert float(sample[name].double().sum()) == pytest.approx(wanted[name], rel=1e-12)


def test_a_dataset_of_format_1_trains(tmp_path):
    quick = ["trainer=cpu", "trainer.max_steps=1", "network.width=2", "progress=false"]
    assert main(["train", "data=stored", f"data.path={STORED}", *quick, f"output_dir={tmp_path}"]) == 0
    psnr = json.loads((tmp_path / "metrics.json").read_text())["psnr"]
    test = StoredDataset(STORED)[2]
    error = (test["measurement"].clamp(0, 1) - test["truth"])[:, 8:-8, 8:-8]
    assert psnr["measurement"] == pytest.approx(-10 * float(error.square().mean().log10()), abs=1e-4)
    assert psnr["measurement"] == pytest.approx(19.8123, abs=1e-4)  # As the first release scored it.
    assert min(psnr["wiener"], psnr["network"]) > psnr["measurement"] + 3  # Both know the stored optics.


def test_a_newer_dataset_is_refused(tmp_path):
    metadata = shutil.copytree(STORED / "dataset.zarr", tmp_path / "dataset.zarr") / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"format_version": 1', '"format_version": 99'))
    with pytest.raises(ValueError, match="format 99"):
        StoredDataset(tmp_path)
