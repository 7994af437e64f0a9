"""`torchoptics reconstruct`: restore image files with a PSF or a trained network, and check the results."""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchoptics.io import Image

from ..config import Config
from ..errors import UserError, describe, flag, positive_number, suggestion, whole_number
from ..model import Model
from ..restoration.conversion import applied_whole, convert, empty_result
from ..restoration.plans import Planner, listed, network_layout, network_restorer
from ..restoration.restorers import OPTIONS, bands, join
from ..restoration.targets import check_paths, result_paths
from ..restoration.tiling import Tiling
from ..runs.checkpoint import load_model
from ..runs.devices import accelerator
from ..runs.folder import OutputFolder

__all__ = ["reconstruct"]

CHOICES = {
    "method": tuple(OPTIONS),
    "dims": (2, 3),
    "boundary": ("open", "reflect", "edge", "zero", "periodic"),
    "likelihood": ("poisson", "gaussian"),
}


def run(config: Config) -> None:
    """Reconstruct every input that can be read, and then fail if any could not."""
    config = _checked(config)
    folder, device = OutputFolder("reconstruct", config), _device(config["device"])
    models = [
        load_model(path, trust=config["trust"]).to(device) for path in _checkpoints(config["checkpoint"])
    ]
    tables = bool(models) and models[0].task.gives == "zernike"
    targets = result_paths(config["input"], folder.path, ".csv" if tables else None)
    planner = Planner(config, models, folder.path, device)
    written = [path for target in targets.values() for path in (target, *check_paths(target))]
    advice = ""
    if not models and config["method"] in (None, "network"):
        runs = (folder.path, *folder.path.glob("channel_*"))
        written += [run / name for run in runs for name in ("checkpoint.pt", "psf.npy")]
        advice = f"If it already holds a network, checkpoint={folder.path} in place of psf uses that."
    beads = [Path(str(path)).expanduser() for path in listed(config["psf"] or [])]

    failures = []
    with folder.locked():
        folder.protect([path.relative_to(folder.path) for path in written], [*targets, *beads], advice)
        quiet = not config["progress"] or len(targets) == 1
        for source, target in tqdm(targets.items(), desc="Reconstructing", unit="file", disable=quiet):
            try:
                convert(planner, source, target)
            except (ValueError, FileNotFoundError) as error:
                failures.append(describe(error))
                if len(targets) == 1:
                    raise
                tqdm.write(f"torchoptics: skipped {failures[-1]}", file=sys.stderr)
    print(f"Wrote {len(targets) - len(failures)} of {len(targets)} file(s) to {folder.path.resolve()}")
    if failures:
        raise UserError(f"{len(failures)} file(s) could not be reconstructed. The first: {failures[0]}")


def reconstruct(
    model: Model,
    image: Image,
    *,
    tile: int = 768,
    overlap: int = 128,
    scale: float | None = None,
    offset: float = 0.0,
) -> np.ndarray:
    """Apply a trained network to `image.data`. The result is neither clipped nor rounded.

    A restored image has the shape and the units of the input. A phase is in radians, a burst loses its axis
    of frames, and a wavefront is a row of Zernike coefficients in metres, from Noll index 2.

    Args:
        tile, overlap: In pixels. Memory grows with the square of `tile`.
        scale: How far above `offset` lies the value that the network sees as 1. By default it is chosen as
            in training: each channel's peak, or with `data.normalize=false` the full scale of its type.
        offset: The value of a dark pixel. It is taken off for the network and added again.
    """
    _check_levels(scale, [offset])
    layout = network_layout([model], image)
    channels = layout.split(image.data, image.axes)
    restorers = [network_restorer(model, c, image.full_scale, tile, overlap, scale, offset) for c in channels]
    if not model.task.tiled:
        return applied_whole(model, image, layout, restorers).data
    result = empty_result(image.data)
    join(bands(channels, restorers), layout.split(result, image.axes))
    return result


def _checked(config: Config) -> Config:
    """The config with whole numbers as such, if its keys are possible and do not contradict each other."""
    Tiling(config["tile"], config["overlap"])
    _check_levels(config["scale"], [] if config["offset"] is None else listed(config["offset"]))
    given = {key for key, value in config.items() if value is not None}
    for key in {
        "progress",
        "trust",
        "check",
        "keep_light",
        "psf_centre",
        "psf_resample",
        "accelerate",
    } & given:
        flag(key, config[key])
    for key in {"weight", "regularization", "na", "wavelength", "immersion_index"} & given:
        for value in listed(config[key]) if key == "wavelength" else [config[key]]:
            positive_number(key, value)
    for key in set(CHOICES) & given:
        if config[key] not in CHOICES[key]:
            raise UserError(f"there is no {key}={config[key]}. {suggestion(config[key], CHOICES[key])}")
    method = config["method"] or "network"
    if unused := sorted(given & {key for keys in OPTIONS.values() for key in keys} - set(OPTIONS[method])):
        users = " or ".join(name for name, keys in OPTIONS.items() if unused[0] in keys)
        raise UserError(f"{unused[0]} has no effect with method={method}. It goes with method={users}.")
    if "checkpoint" in given and (method != "network" or given & {"psf", "na", "wavelength", "steps"}):
        raise UserError("a checkpoint brings its own PSF and network. Give checkpoint or psf, not both.")
    if "psf" in given and given & {"na", "wavelength"}:
        raise UserError("na and wavelength stand in place of a psf. Give one or the other.")
    whole = {"tile", "max_pixels", "iterations", "steps"} & given
    return (
        config
        | {key: whole_number(key, config[key]) for key in whole}
        | {"seed": whole_number("seed", config["seed"], 0)}
    )


def _check_levels(scale: Any, offsets: list[Any]) -> None:
    for offset in offsets:
        if not isinstance(offset, int | float) or not math.isfinite(offset):
            raise UserError(f"offset must be a number, got {offset!r}.")
    if scale is not None:
        positive_number("scale", scale)


def _checkpoints(given: Any) -> list[Path]:
    """The checkpoints that a key names. A folder with one run for each channel stands for them all."""
    found: list[Path] = []
    for path in (Path(str(name)).expanduser() for name in ([] if given is None else listed(given))):
        runs = [path / f"channel_{index}" for index in range(len(list(path.glob("channel_*/checkpoint.pt"))))]
        found += runs or [path]
    return found


def _device(name: Any) -> torch.device:
    try:
        return torch.empty(0, device=accelerator(name)).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise UserError(f"device={name} cannot be used ({error}). Try cpu or auto.") from error
