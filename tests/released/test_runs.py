"""The models, configs and unfinished runs of a release give that release's numbers."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torchoptics_train import networks, simulations, tasks
from torchoptics_train.cli import main
from torchoptics_train.config import compose, to_yaml
from torchoptics_train.runs import evaluation

from torchoptics.io import read_image

DATASETS = ["stored", "stored_phases", "stream"]
EXPERIMENTS = ["wiener_unet", "unet", "depth_of_field", "holography", "seeing", "aberrations"]

# These set-ups are too small for their optics, and for the baselines to find a peak.
pytestmark = pytest.mark.filterwarnings("ignore::torchoptics.SamplingWarning", "ignore:.*end of the range")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **options: Path(path).touch())


def close(found, wanted, share=1e-4):
    np.testing.assert_allclose(found, wanted, atol=share * float(abs(wanted).max()), rtol=0)


@torch.no_grad()
@pytest.mark.parametrize("name", EXPERIMENTS + DATASETS)
def test_a_pickled_model_gives_its_released_result_at_any_size(released, name):
    pickled, results = pickle.loads(Path(name, "model.pkl").read_bytes())
    model = pickle.loads(pickled)
    for clean, measurement, estimate in results:
        close(model(measurement), estimate)
        close(model.measure(clean, generator=torch.Generator().manual_seed(0))[0], measurement)


def test_a_renamed_class_is_found_under_its_old_name():
    assert pickle.loads(b"ctorchoptics_train.simulations\nResult\n.") is simulations.Simulated
    assert pickle.loads(b"ctorchoptics_train.tasks.base\nBaseline\n.") is tasks.Baseline


def test_a_name_that_never_was_is_not_found():
    with pytest.raises(AttributeError, match=r"'torchoptics_train\.networks' has no attribute 'Unet'"):
        networks.Unet  # noqa: B018


@pytest.mark.parametrize("name", ["microscope", "brightfield", "camera", "pinhole", "telescope"])
def test_a_stored_simulation_repeats_in_its_own_folder(released, name):
    wanted = read_image(f"{name}/image.tif").data
    for _ in range(2):  # The second time from the config that the first one wrote.
        Path(name, "image.tif").unlink()
        assert main(["simulate", "--config", f"{name}/config.yaml"]) == 0
        close(read_image(f"{name}/image.tif").data, wanted, 1e-3)


def test_the_same_words_with_other_edges_do_not_replace_a_stored_simulation(released, capsys):
    command = ["simulate", "input=images/0.png", "noise=none", "output_dir=microscope"]
    assert main(command) == 1
    assert "from another run" in capsys.readouterr().err
    assert main([*command, "+optics.boundary=edge"]) == 0


@pytest.mark.parametrize("command", ["train", "simulate"])
def test_later_and_partial_configs_keep_the_present_edges(tmp_path, command):
    whole, file = compose(command), tmp_path / "config.yaml"
    for settings in (whole, {"optics": whole["optics"]}):
        file.write_text(to_yaml(settings))
        assert compose(command, file=file) == whole


def scores(folder):
    metrics = json.loads(Path(folder, "metrics.json").read_text())
    return metrics["psnr" if "psnr" in metrics else "rms"]


@pytest.mark.parametrize(
    ("name", "afresh"),
    [*((name, False) for name in EXPERIMENTS + DATASETS), ("unet", True), ("stream", True)],
)
def test_a_stored_run_ends_where_it_ended(released, monkeypatch, capsys, name, afresh):
    wanted, tuned = scores(name), json.loads(Path(name, "metrics.json").read_text())["tuned"]
    tuned.setdefault("total_variation", {"weight": 1e-3})
    monkeypatch.setattr(evaluation, "tune", lambda task, method, *_: tuned.get(method, {}))  # It is slow.
    Path(name, "metrics.json").unlink()
    shutil.copy(f"{name}/halfway.pt", f"{name}/checkpoint.pt")
    assert main(["train", "--config", f"{name}/config.yaml", f"overwrite={afresh}"]) == 0
    assert ("Resuming from step 2 of 4" in capsys.readouterr().out) != afresh
    found = scores(name)
    # A dataset's training samples now come in another order.
    assert found["network"] == pytest.approx(wanted["network"], abs=0.05 if name in DATASETS else 1e-3)
    for method in {"measurement", "wiener"} & set(wanted):
        assert found[method] == pytest.approx(wanted[method], abs=1e-3)
    assert main(["train", "--config", f"{name}/config.yaml"]) == 0
    assert "already finished" in capsys.readouterr().out


def test_evaluate_gives_a_stored_runs_scores(released):
    assert main(["evaluate", "checkpoint=depth_of_field", "output_dir=again"]) == 0
    assert scores("again") == pytest.approx(scores("depth_of_field"), abs=1e-3)
