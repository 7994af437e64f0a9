"""From the command's keys and one file to the way in which each of its channels is restored."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchoptics.instruments import Telescope
from torchoptics.inverse import PreparedPSF
from torchoptics.io import Image

from ..config import Config
from ..errors import UserError
from ..model import Model
from ..tasks.response import psf_of
from .channels import ChannelLayout, depth_axis
from .psf_files import PSF, computed_psf, prepared_psfs, read_psf
from .restorers import Restorer, by_network, classical, level_of, with_closed_edge
from .survey import Survey, as_tensor, brightest_window, survey
from .tiling import Tiling, volume_tiling


class Plan(NamedTuple):
    """One channel's restorer. If it undoes a blur, also the PSF, and the survey of the channel's `window`."""

    restorer: Restorer
    window: tuple[Any, ...]
    psf: PSF | None = None
    survey: Survey | None = None


def listed(value: Any) -> list[Any]:
    """The items of a key that may be one value or a list."""
    return list(value) if isinstance(value, list | tuple) else [value]


def for_each_channel(items: Sequence[Any], count: int, name: str) -> list[Any]:
    """One item for all channels, or one for each."""
    if len(items) not in (1, count):
        raise UserError(
            f"there are {len(items)} of {name} for {count} channel(s). Give one, or one for each."
        )
    return list(items) * (count // len(items))


def network_layout(models: Sequence[Model], image: Image) -> ChannelLayout:
    """How a file is shown to trained networks."""
    task, together = models[0].task, None
    if reason := task.cannot_reconstruct:
        raise UserError(f"this checkpoint cannot be applied to an image: {reason}.")
    if task.takes != "image":
        together = depth_axis(image, insist=True) if task.takes == "volume" else image.data.ndim - 3
        if together is None or together < 0:
            wanted = "a stack of planes" if task.takes == "volume" else "several frames"
            raise UserError(f"this network takes {wanted}, and the file has shape {image.data.shape}.")
    elif image.color and (models[0].config.get("data") or {}).get("channels") == 3:
        together = image.data.ndim - 3
    return ChannelLayout(together) if len(models) == 1 else ChannelLayout(together, [len(models)])


def network_restorer(
    model: Model,
    channel: np.ndarray,
    full_scale: float,
    tile: int,
    overlap: int,
    scale: float | None,
    offset: float,
) -> Restorer:
    """A network at `scale`, by default the one it was trained at. It leaves a blank channel as it is."""
    tiling = Tiling(tile, overlap)
    if model.task.takes == "volume":
        psf = model.optics.psf() if hasattr(model.optics, "dims") else torch.empty(32, 32, 32)
        tiling = volume_tiling(channel.shape[-3:], psf.shape[-3:], tile, overlap, share=0.7)
    if scale := scale or level_of(model, channel, offset, full_scale):
        return by_network(model, tiling, scale, offset)
    if model.task.gives != "image" or not model.task.tiled:
        raise UserError(f"the file is blank: no pixel is above offset={offset:g}.")
    return Restorer(np.asarray, tiling, offset, {"method": "network"})


class Planner:
    """Plans file after file. Networks that it trains for the first serve the rest."""

    def __init__(self, config: Config, models: list[Model], folder: Path, device: torch.device) -> None:
        self.config, self.models, self.folder, self.device = config, models, folder, device
        self._trained: dict[int, Model] = {}
        sizes = config["psf_pixel_size"], config["psf_z_step"]
        self._beads = (
            [] if config["psf"] is None else [read_psf(path, *sizes) for path in listed(config["psf"])]
        )

    def plan(self, image: Image, name: Path) -> tuple[ChannelLayout, list[Plan]]:
        """The layout of a file, and a plan for each of its channels."""
        sources: Sequence[Any]
        if self.models:
            layout, sources = network_layout(self.models, image), self.models
            _warn_of_other_pixels(self.models[0], image, name)
        else:
            layout, sources = self._psfs(image, name)
        channels = layout.split(image.data, image.axes)
        sources = for_each_channel(sources, len(channels), "checkpoint" if self.models else "psf")
        offsets = for_each_channel(listed(self.config["offset"]), len(channels), "offset")
        return layout, [
            self._with_model(source, channel, offset, image.full_scale)
            if self.models
            else self._with_psf(source, channel, offset, index, len(channels))
            for index, (source, channel, offset) in enumerate(zip(sources, channels, offsets, strict=True))
        ]

    def _psfs(self, image: Image, name: Path) -> tuple[ChannelLayout, list[PSF]]:
        config = self.config
        deep = all(depth_axis(bead, insist=True) is not None for bead in self._beads)
        depth, stacked = depth_axis(image), math.prod(image.data.shape[:-2]) > 1
        if config["dims"] == 3 and depth is None:
            if not stacked:
                raise UserError(f"dims=3 needs a stack, and the file has shape {image.data.shape}.")
            depth = next(axis for axis in reversed(range(image.data.ndim - 2)) if image.data.shape[axis] > 1)
        elif config["dims"] == 2 or (config["dims"] is None and not deep):
            depth = None
        elif depth is None and self._beads and stacked and not image.channel_names:
            warnings.warn(
                f"{name} has the axes {image.axes}, with no Z, so each plane is restored with the PSF's "
                "sharpest plane. If they run through focus, add dims=3; if not, dims=2.",
                stacklevel=1,
            )
        if self._beads:
            steps = {key: config[f"psf_{key}"] for key in ("background", "centre", "resample", "plane")}
            sizes = 2 if depth is None else 3, image.pixel_size, image.z_step
            psfs = [psf for bead in self._beads for psf in prepared_psfs(bead, *sizes, **steps)]
        else:
            na = config["na"] or image.na
            wavelengths = listed(config["wavelength"] or image.wavelengths)
            if not na or not all(wavelengths):
                raise UserError(
                    "the blur is unknown. Add psf=, the image of a bead; or checkpoint=, a trained network; "
                    "or na= and wavelength=, which this file does not state."
                )
            index, planes = config["immersion_index"] or image.immersion_index, None
            if depth is not None:
                planes = image.data.shape[depth]
            psfs = [computed_psf(image, wavelength, na, index, planes) for wavelength in wavelengths]
        if len(psfs) > 1:
            return ChannelLayout(depth, [len(psfs)]), psfs
        # A short unnamed axis may hold channels, but that guess is not worth a training for each.
        return ChannelLayout(depth, ()) if config["method"] in (None, "network") else ChannelLayout(
            depth
        ), psfs

    def _with_psf(self, psf: PSF, channel: np.ndarray, offset: float | None, index: int, count: int) -> Plan:
        config, kernel = self.config, psf.prepared.psf
        if config["boundary"] == "zero" and not config["psf_centre"]:
            psf = psf._replace(prepared=psf.prepared._replace(has_centre=False))
        lensless = not psf.prepared.has_centre
        boundary = config["boundary"] or ("zero" if lensless else None)
        window, found = self._survey(channel, psf, offset, boundary)
        method = config["method"] or ("total_variation" if lensless else "network")
        if method == "network":
            if index not in self._trained:
                folder = self.folder / f"channel_{index}" if count > 1 else self.folder
                self._trained[index] = self._train(found, kernel, folder)
            restorer = self._in_electrons(self._trained[index], channel, found, psf)
        else:
            if lensless or boundary == "periodic":  # Every pixel sees all the others, so there is one tile.
                tiling = Tiling(max(channel.shape[-2:]) + 32, 0)
            elif kernel.ndim == 3:
                tiling = volume_tiling(channel.shape[-3:], kernel.shape, config["tile"], config["overlap"])
            else:
                tiling = Tiling(config["tile"], config["overlap"])
            keys = "iterations", "accelerate", "weight", "likelihood", "regularization"
            given = {key: config[key] for key in keys if config[key] is not None}
            restorer = classical(
                method, found, psf.prepared, tiling, given | ({"boundary": boundary} if boundary else {})
            )
        return Plan(restorer._replace(keep_light=config["keep_light"] and not lensless), window, psf, found)

    def _with_model(self, model: Model, channel: np.ndarray, offset: float | None, full_scale: float) -> Plan:
        config, task, dims = self.config, model.task, 3 if model.task.takes == "volume" else 2
        window, psf, found = brightest_window(channel, dims, whole=not task.tiled), None, None
        blurs = task.by_psf and task.tiled and task.gives == "image" and not getattr(task, "hologram", False)
        if task.in_electrons or (
            blurs and config["check"] and not isinstance(model.optics, torch.nn.Identity)
        ):
            psf = self._psf_of(model, channel[window].shape, window[-3] if dims == 2 else 0)
            window, found = self._survey(channel, psf, offset, None if task.in_electrons else "open")
        if task.in_electrons and found and psf:
            restorer = self._in_electrons(model, channel, found, psf)
            restorer = restorer._replace(keep_light=config["keep_light"])
        else:
            sizes = config["tile"], config["overlap"]
            restorer = network_restorer(model, channel, full_scale, *sizes, config["scale"], offset or 0.0)
        return Plan(restorer, window, psf, found)

    def _survey(
        self, channel: np.ndarray, psf: PSF, offset: float | None, boundary: str | None
    ) -> tuple[tuple[Any, ...], Survey]:
        dims = psf.prepared.psf.ndim
        window = brightest_window(channel, dims, whole=not psf.prepared.has_centre or boundary == "periodic")
        sample = as_tensor(channel[window], device=self.device)
        # The specimen goes on beyond a window. Only a whole stack may do better with another boundary.
        if dims == 2 or sample.shape != channel.shape[-dims:]:
            boundary = boundary or "open"
        return window, survey(sample, psf.prepared, offset, boundary)

    def _train(self, found: Survey, psf: torch.Tensor, folder: Path) -> Model:
        from ..runs.own_stack import train_for_stack  # Imported late: the other methods need none of it.

        noise, steps = found.noise, self.config["steps"]
        model = train_for_stack(
            ((found.sample - found.offset) * noise.gain)[None],
            psf,
            read_noise=max((found.offset - noise.silent) * noise.gain, 0) ** 0.5,
            output_dir=folder,
            seed=self.config["seed"],
            device=self.device,
            progress=self.config["progress"],
            overrides=[] if steps is None else [f"trainer.max_steps={steps}"],
        )
        print(f"Trained a network. For more files like this one, give checkpoint={self.folder}")
        return model

    def _in_electrons(self, model: Model, channel: np.ndarray, found: Survey, psf: PSF) -> Restorer:
        config = self.config
        scale = config["scale"] or 1 / found.noise.gain
        alone = network_restorer(model, channel, 1.0, config["tile"], config["overlap"], scale, found.offset)
        return (
            with_closed_edge(alone, found, psf.prepared)
            if found.needs_edge and config["keep_light"]
            else alone
        )

    @torch.no_grad()
    def _psf_of(self, model: Model, shape: Sequence[int], colour: int) -> PSF:
        channels = (model.config.get("data") or {}).get("channels", 1)
        like = torch.zeros(1, channels, *(min(max(n, 16), 64) for n in shape), device=self.device)
        kernels = psf_of(model.optics_for(like), like)
        kernels = kernels.reshape(-1, *kernels.shape[-len(shape) :]).cpu().float()
        kernel = kernels[colour % len(kernels)]
        return PSF(kernel.numpy(), PreparedPSF(kernel, 0.0, True, ("from the checkpoint",)), None)


def _warn_of_other_pixels(model: Model, image: Image, name: Path) -> None:
    sky, grid = isinstance(model.optics, Telescope), getattr(model.optics, "grid", None)
    size, unit = (image.angular_pixel_size, "rad") if sky else (image.pixel_size, "m")
    if size and grid and not model.covers("optics.grid.spacing", size[0]):
        trained = [step * getattr(model.task, "binning", 1) for step in grid.spacing]
        if not np.allclose(size, trained, rtol=0.01, atol=0):
            warnings.warn(
                f"{name} has pixels of {size[0]:.4g} × {size[1]:.4g} {unit}, but the network was trained on "
                f"{trained[0]:.4g} × {trained[1]:.4g} {unit}, so it may undo the wrong blur. Train "
                f"with 'optics.grid.spacing=[{size[0]:g},{size[1]:g}]'.",
                stacklevel=1,
            )
