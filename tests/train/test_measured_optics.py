"""Which PSF a run uses when it starts from another, and what it says of the PSF's file."""

import os

import numpy as np
import pytest
import torch
from torchoptics_train.cli import main
from torchoptics_train.commands import evaluate
from torchoptics_train.errors import UserError
from torchoptics_train.restoration import Measured
from torchoptics_train.runs.checkpoint import load_model

from torchoptics import Grid
from torchoptics.io import write_image

MEASURED = ("optics=measured", "optics.psf=a.tif")


def gaussian(width):
    line = np.exp(-(np.arange(-7.0, 8) ** 2) / (2 * width**2))
    return (np.outer(line, line) / line.sum() ** 2).astype("f4")


@pytest.fixture
def trained(train):
    """Trains for a step, beside two PSF files, and gives the run's optics."""
    write_image("a.tif", gaussian(1))
    write_image("b.tif", gaussian(2))

    def command(folder, *overrides):
        status, text = train("trainer.max_steps=1", f"output_dir={folder}", *overrides)
        assert status == 0, text
        return load_model(folder).optics

    return command


@pytest.fixture
def evaluated(monkeypatch):
    """Gives the optics that `evaluate` scores."""
    seen, score = [], evaluate.score
    monkeypatch.setattr(evaluate, "score", lambda model, *x, **y: seen.append(model) or score(model, *x, **y))

    def command(*overrides):
        assert main(["evaluate", "checkpoint=first", "output_dir=scores", "overwrite=true", *overrides]) == 0
        return seen[-1].optics

    return command


def has_width(optics, width):
    return np.allclose(optics.psf(), gaussian(width), atol=1e-7)


def test_a_new_psf_replaces_the_stored_one(trained, evaluated):
    trained("first", *MEASURED)
    assert has_width(trained("second", "weights=first", "optics=measured", "optics.psf=b.tif"), 2)
    assert has_width(evaluated("optics.psf=b.tif"), 2)
    os.replace("b.tif", "a.tif")
    assert has_width(evaluated(), 1)
    assert has_width(evaluated("optics.psf=a.tif"), 2)
    assert has_width(trained("third", "weights=first", *MEASURED), 2)


def test_the_stored_psf_serves_when_its_file_is_gone(trained, evaluated):
    trained("first", *MEASURED)
    os.remove("a.tif")
    optics = evaluated("optics.boundary=zero")
    assert has_width(optics, 1) and optics(torch.ones(1, 1, 20, 20))[0, 0, 0, 0] < 0.5
    assert has_width(trained("second", "weights=first", *MEASURED), 1)


def test_a_run_of_other_optics_moves_to_a_measured_psf(trained, evaluated):
    trained("first")
    assert has_width(evaluated(*MEASURED), 1)
    assert has_width(trained("second", "weights=first", *MEASURED), 1)


def test_a_checkpoint_without_its_psf_is_refused(trained, capsys):
    trained("first", *MEASURED)
    whole = torch.load("first/checkpoint.pt")
    for lost in ("optics.kernel", "optics.spacing", "optics."):
        state = {key: value for key, value in whole["state_dict"].items() if not key.startswith(lost)}
        torch.save(whole | {"state_dict": state}, "first/checkpoint.pt")
        assert main(["evaluate", "checkpoint=first", "output_dir=scores"]) != 0
        assert "lacks its PSF" in capsys.readouterr().err
        with pytest.raises(UserError, match="damaged"):
            load_model("first")


def test_the_error_for_nan_offers_no_fill(tmp_path):
    np.save(tmp_path / "psf.npy", np.where(np.eye(15), np.nan, gaussian(1)))
    with pytest.raises(UserError, match=r"NaN.* 15 of 225 pixels\. Export it again") as error:
        Measured(None, str(tmp_path / "psf.npy")).psf()
    assert "fill=" not in str(error.value)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_psf_of_unknown_pixel_size_is_not_resampled_in_silence(tmp_path):
    np.save(path := str(tmp_path / "psf.npy"), gaussian(1))
    optics = Measured(Grid(32, 1e-7), path)
    with pytest.warns(UserWarning, match=r"states no pixel size.*optics\.pixel_size="):
        assert has_width(optics, 1)
    assert b"not resampled" in bytes(optics.note.tolist())
    for grid, keys in (
        (None, {}),
        (Grid(32, 1e-7), {"resample": False}),
        (Grid(32, 1e-7), {"pixel_size": 1e-7}),
    ):
        assert has_width(Measured(grid, path, **keys), 1)
