"""Writes `runs-<commit>.tar.xz`: tiny runs of a release's commands, and its models, pickled.

Run it on the commit that is released, in an empty folder, with the path to write as its argument.
"""

import pickle
import shutil
import sys
import tarfile
from functools import partialmethod
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torchoptics_train import checkpoint, cli, fitting

from torchoptics.io import write_image

# Without noise, since round-off can change a whole frame's Poisson draws.
RUN = "noise=none trainer=cpu trainer.max_steps=4 checkpoint_every=2 network.width=1 data.batch_size=2"
CROPS = "data.crop=24 data.eval_crop=32 data.eval_tiles=1"
IMAGES = f"{RUN} {CROPS} data.root=images"
PAIRS = f"{RUN} {CROPS} task.border=2"
CELLS = "source=cells shape=24 samples=4 noise=none"
SIMULATED = ("microscope", "brightfield", "camera", "pinhole", "telescope")
COMMANDS = {
    "dataset": f"generate {CELLS}",
    "phases": f"generate {CELLS} optics=dic",
    "wiener_unet": f"train {IMAGES} task.border=2",
    "unet": f"train {IMAGES} task.border=2 optics=autofocus network=unet",
    "depth_of_field": f"train experiment=depth_of_field {IMAGES} task.border=2",
    "holography": f"train experiment=holography {IMAGES} task.margin=4 network.iterations=3",
    "seeing": f"train experiment=seeing {IMAGES} task.frames=2 data.crop=64 data.eval_crop=64",
    "aberrations": f"train experiment=aberrations {RUN} data.crop=12 data.validation=2 data.test=2",
    "stored": f"train data=stored data.path=dataset {PAIRS}",
    "stored_phases": f"train data=stored data.path=phases network=unet {PAIRS}",
    "stream": f"train data=stream data.overrides={CELLS.split()} {PAIRS}".replace(", ", ","),
    **{name: f"simulate input=images/0.png noise=none optics={name}" for name in SIMULATED},
}


def save_and_keep(monitor, step, save):
    """Keep the checkpoint that an interruption halfway would leave."""
    save(monitor, step)
    if step == 2:
        shutil.copy(monitor.folder.checkpoint, monitor.folder.path / "halfway.pt")


@torch.no_grad()
def pickle_model(folder):
    """The model, with weights far from their start, and what it gives on its own grid and on another."""
    model = checkpoint.load_model(folder / "checkpoint.pt")
    torch.manual_seed(0)
    for parameter in model.network.parameters():
        parameter += 0.2 * torch.randn_like(parameter)
    results = []
    pickled = pickle.dumps(model)  # Before it has built its optics for the other size.
    for shape in (model.shape, (model.shape[0] + 4, model.shape[1] - 2)):
        channels = 2 if folder.name.startswith(("stored", "stream")) else 1
        clean = 1e-7 * torch.rand(1, 10) if folder.name == "aberrations" else torch.rand(1, channels, *shape)
        measurement, _ = model.measure(clean, generator=torch.Generator().manual_seed(0))
        results.append((clean, measurement.clone(), model(measurement).clone()))
    (folder / "model.pkl").write_bytes(pickle.dumps((pickled, results)))


if __name__ == "__main__":
    fitting.Monitor.save = partialmethod(save_and_keep, save=fitting.Monitor.save)
    for number in range(3):
        smooth = ndimage.gaussian_filter(np.random.default_rng(number).normal(size=(32, 36)), 2)
        write_image(f"images/{number}.png", np.where(smooth > 0, 0.9, 0.2))
    for name, command in COMMANDS.items():
        assert cli.main([*command.split(), f"output_dir={name}"]) == 0
        if command.startswith("train"):
            pickle_model(Path(name))
    with tarfile.open(sys.argv[1], "w:xz") as archive:
        for path in sorted(Path().rglob("*")):
            unused = path.name in ("figure.png", "contact_sheet.png") or path.name.startswith(".")
            if path.is_file() and not unused and "logs" not in path.parts:
                archive.add(path)
