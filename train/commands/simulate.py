"""`torchoptics simulate`: run one simulation and write its arrays, figure and config."""

import torch

from torchoptics.io import atomic_path, write_image

from ..config import Config
from ..config.build import build
from ..errors import whole_number
from ..runs.folder import OutputFolder, write_json
from ..seeds import derive_generator
from ..simulations import Simulated


def run(config: Config) -> None:
    """Nothing is written until the whole simulation has succeeded."""
    folder = OutputFolder("simulate", config)
    generator = derive_generator(whole_number("seed", config["seed"], 0), "simulate")
    with torch.no_grad():
        result: Simulated = build(config["simulation"], "simulation")(config, generator)

    names = [*result.images, "figure.png", "metrics.json", "config.yaml"]
    with folder.locked():
        folder.protect(names, [] if result.source is None else [result.source])
        folder.write_config(config)
        write_json(folder.path / "metrics.json", result.metrics)
        for name, (data, calibration) in result.images.items():
            write_image(folder.path / name, data.float().numpy(force=True), **calibration)
        with atomic_path(folder.path / "figure.png") as draft:
            result.figure.savefig(draft, dpi=110)
    for name, value in result.metrics.items():
        print(f"{name:<22}{value:.4g}")
    print(f"Wrote {', '.join(names)} to {folder.path}")
