"""`torchoptics simulate`: run one simulation and write its arrays, figure and config."""

import json
from pathlib import Path

import torch

from torchoptics.core.atomic import atomic_path
from torchoptics.io import read_yaml, write_image

from .build import build
from .config import Config, digest, to_yaml
from .errors import UserError, flag, whole_number
from .seeds import derive_generator
from .simulations import Result


def run(config: Config) -> None:
    """Nothing is written until the whole simulation has succeeded."""
    settings = _settings(config)
    chosen = config["output_dir"]
    folder = (
        Path("outputs", f"simulate-{digest(settings)}") if chosen is None else Path(str(chosen)).expanduser()
    )
    overwrite = flag("overwrite", config["overwrite"])
    generator = derive_generator(whole_number("seed", config["seed"], 0), "simulate")
    with torch.no_grad():
        result: Result = build(config["simulation"], "simulation")(config, generator)

    names = [*result.images, "figure.png", "metrics.json", "config.yaml"]
    taken = [folder / name for name in names if (folder / name).exists()]
    if result.source is not None and any(path.samefile(result.source) for path in taken):
        raise UserError(f"the result would replace its own input {result.source}. Choose another output_dir.")
    if taken and not overwrite and not _holds(folder / "config.yaml", settings):
        raise UserError(f"{taken[0]} is from another run. Choose another output_dir, or add overwrite=true.")
    for name, text in (
        ("config.yaml", to_yaml(config)),
        ("metrics.json", json.dumps(result.metrics, indent=2)),
    ):
        with atomic_path(folder / name) as draft:
            draft.write_text(text, encoding="utf-8")
    for name, (data, calibration) in result.images.items():
        write_image(folder / name, data.float().numpy(force=True), **calibration)
    with atomic_path(folder / "figure.png") as draft:
        result.figure.savefig(draft, dpi=110)
    for name, value in result.metrics.items():
        print(f"{name:<22}{value:.4g}")
    print(f"Wrote {', '.join(names)} to {folder}")


def _settings(config: Config) -> Config:
    return {key: value for key, value in config.items() if key not in ("output_dir", "overwrite")}


def _holds(path: Path, settings: Config) -> bool:
    """Whether `path` is the config of this same simulation."""
    stored = read_yaml(path) if path.is_file() else None
    return isinstance(stored, dict) and _settings(stored) == settings
