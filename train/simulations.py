"""What `torchoptics simulate` can run. Each class is called with the config and a generator."""

import importlib.resources
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchoptics import Grid, plot, roughness
from torchoptics.extend import ANGLE, LENGTH, Instrument, choice, number
from torchoptics.io import Image, read_image

from .config import Config
from .config.build import build, build_optics
from .errors import UserError, flag, whole_number
from .imager import Imager
from .old_names import look_up

__all__ = ["Imaging", "MirrorScatter"]
__getattr__ = partial(look_up, __name__)


class Simulated(NamedTuple):
    """Images by file name, each with its keywords for `write_image`; a figure; numbers; the file read."""

    images: dict[str, tuple[Tensor, dict[str, Any]]]
    figure: Figure
    metrics: dict[str, float]
    source: Path | None = None


class Imaging:
    """An image file, or a procedural `scene` of `shape`, through the optics and the noise.

    Args:
        scene: Used when there is no `input`. Without either, a bundled photograph is imaged.
        treat_as: What the pixel values are. "auto" is an intensity under incoherent light, else a phase.
        max_phase: The phase, in radians, of the brightest pixel of a phase object.
        gray: Whether to merge a file's colours.
        depth: An image file of distances in metres, for a `Camera`.
        decades: Show the pictures on a logarithmic scale that spans so many powers of ten. By default
            only a few points on a dark ground get one.

    >>> from torchoptics_train.data import Stars
    >>> simulation = Imaging(scene=Stars(amount=2), shape=128, decades=6)
    """

    def __init__(
        self,
        *,
        scene: Any = None,
        shape: int | Sequence[int] = 256,
        treat_as: Literal["auto", "intensity", "phase"] = "auto",
        max_phase: float = 1.0,
        gray: bool = False,
        depth: str | None = None,
        decades: float | None = None,
    ) -> None:
        self.scene, self.shape, self.depth, self.decades = scene, Grid(shape, 1.0).shape, depth, decades
        self.treat_as = choice("treat_as", treat_as, ("auto", "intensity", "phase"))
        self.max_phase, self.gray = number("max_phase", max_phase, ANGLE), flag("gray", gray)

    def __call__(self, config: Config, generator: torch.Generator) -> Simulated:
        source = None if config["input"] is None else Path(str(config["input"])).expanduser()
        file, sky = None, 0.0
        if source is None and hasattr(self.scene, "paint"):
            painting = self.scene.paint(self.shape, generator)
            values, sky = painting.picture, painting.sky
        elif source is None and self.scene is not None:
            values = self.scene(self.shape, generator)
        else:
            sample = Path(str(importlib.resources.files("skimage")), "data", "camera.png")
            file = read_image(source or sample, index=config.get("index"), fill=config.get("fill"))
            values = file.intensity(gray=self.gray)
        values = values.reshape(1, -1, *values.shape[-2:])
        imager = self._imager(
            config,
            (values.shape[-2], values.shape[-1]),
            file is None and getattr(self.scene, "isolated", False),
        )
        if file is not None:
            _compare_pixels(file, imager)
        scene, shown, label = self._object(values, imager)
        sky = sky if imager.dark_surround else 0.0

        draw = imager.draw(scene, generator)
        light = imager.light((scene - sky).clamp(min=0) if sky else scene, draw, generator) + sky
        image = imager.record(light, generator)
        given = imager.grid or Grid(imager.shape, 1.0)
        sensor = getattr(imager.optics, "output_grid", given)
        grid = Grid(image.shape[-2:], [w / n for w, n in zip(sensor.extent, image.shape[-2:], strict=True)])
        colour = image.shape[:-2] == (1, 3) and (file is None or file.color or values.shape[1] == 1)
        colour = colour and imager.z_step is None

        figure = Figure(figsize=(11, 9), layout="constrained")
        (first, second), (third, fourth) = figure.subplots(2, 2)
        angular = imager.unit == "rad"
        style: dict[str, Any] = {
            "unit": plot.unit_for(max(grid.extent), None, angular)[0],
            "decades": self.decades or _decades_of(shown),
        }
        plot.image(_one(shown, colour), given, axes=first, title="Object", label=label, **style)
        plot.image(_one(image, colour), grid, axes=second, title="Image", **style)
        if imager.grid is None:
            for axes in (first, second):
                axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
        metrics = _describe(imager, draw, third, fourth)
        calibration: dict[str, Any] = {"color": bool(colour), "z_step": imager.z_step}
        if imager.grid is not None:
            calibration["angular_pixel_size" if angular else "pixel_size"] = grid.spacing
        return Simulated(
            {"image.tif": (image.flatten(0, -3).squeeze(0), calibration)}, figure, metrics, source
        )

    def _imager(self, config: Config, shape: tuple[int, int], isolated: bool) -> Imager:
        optics: Any = build_optics(config["optics"], shape)
        unnamed = isinstance(optics, Instrument) and "boundary" not in config["optics"]
        if isolated and unnamed and not optics.takes_field:
            optics.boundary = "zero"
        if self.depth is not None:
            if not hasattr(optics, "depth"):
                raise UserError("simulation.depth is for a Camera. Add optics=camera, or leave it out.")
            depth = read_image(self.depth, fill=config.get("fill"))
            optics.depth = torch.as_tensor(depth.data.astype("float64"))
        noise = None if config["noise"] is None else build(config["noise"], "noise")
        return Imager(optics, noise, shape, torch.device("cpu"), isolated)

    def _object(self, values: Tensor, imager: Imager) -> tuple[Tensor, Tensor, str]:
        """The instrument's input, and the real picture of it with its label."""
        if imager.shows_phase(self.treat_as):
            phase = self.max_phase * values / values.abs().max().clamp(min=1e-30)
            return torch.exp(1j * phase), phase, "phase (rad)"
        if values.min() < 0:
            warnings.warn(
                f"the input goes down to {values.min():.3g}; negative pixels count as dark.", stacklevel=1
            )
        intensity = values.clamp(min=0)
        return intensity.sqrt() if imager.takes_field else intensity, intensity, "intensity"


def _compare_pixels(file: Image, imager: Imager) -> None:
    stored, grid = file.angular_pixel_size if imager.unit == "rad" else file.pixel_size, imager.grid
    if stored is not None and grid is not None and not np.allclose(stored, grid.spacing, rtol=0.01, atol=0):
        warnings.warn(
            f"the input's pixels measure {stored}, but are taken as {grid.spacing}. To keep them, add "
            f"'optics.grid.spacing=[{stored[0]:g},{stored[1]:g}]'.",
            stacklevel=1,
        )


def _decades_of(picture: Tensor) -> float | None:
    """A logarithmic scale for an object such as a field of stars, whose image a linear one shows as black."""
    above = picture - picture.median()
    return 5.0 if 0 < (above > 0.02 * above.max()).float().mean() < 0.002 else None


def _one(planes: Tensor, colour: bool) -> Tensor:
    """The three colours, or else the middle plane."""
    planes = planes.reshape(-1, *planes.shape[-2:])
    return planes if colour and len(planes) == 3 else planes[len(planes) // 2]


def _describe(imager: Imager, draw: Any, left: Any, right: Any) -> dict[str, float]:
    """Draw the PSF and the MTF, or for a volume two sections of the PSF, and give the figures of merit."""
    optics, air = imager.optics, {} if draw is None else {"draw": draw}
    if not isinstance(optics, Instrument):
        right.remove()
        if imager.has_psf and imager.grid is not None:
            psf = _one(imager.psf(draw), False)
            plot.image(psf, Grid(psf.shape, imager.grid.spacing), axes=left, title="PSF", decades=4)
        else:
            left.remove()
        return {}
    metrics = {"resolution": float(optics.resolution().mean())}
    if imager.z_step is not None:
        stack, step = optics.psf(), imager.z_step
        side = Grid((len(stack), stack.shape[-1]), (step, optics.grid.spacing[1]))
        plot.image(stack[len(stack) // 2], optics.grid, axes=left, title="PSF in focus", decades=4)
        plot.image(stack[:, stack.shape[-2] // 2], side, axes=right, title="PSF from the side", decades=4)
        right.set_ylabel(right.get_ylabel().replace("y", "z", 1))
        return metrics
    strehl = optics.strehl(**air)
    if strehl.numel() in (1, 3):
        plot.psf(optics, axes=left, **air)
    else:
        plot.image(_one(optics.psf(**air), False), optics.grid, axes=left, title="PSF", decades=4)
    plot.mtf(optics, axes=right, **air)
    if imager.takes_field:
        left.set_title("The objective's incoherent PSF")
        right.set_title("The objective's incoherent MTF")
    return metrics | {"strehl": float(strehl.mean()), "fwhm": float(optics.fwhm(**air).mean())}


class MirrorScatter:
    """A rough paraboloid under an axial beam: its halo from waves and from rays, and its focal body.

    Args:
        psd: The finish, from `torchoptics.roughness`.
        radius, focal_length, wavelength: In metres.
        rays: How many are traced.
        width: Of the window at the focus, in metres.
        depth: Of the volume about the focus, in metres.
        samples: Along each side of that volume.

    >>> finish = roughness.GaussianPSD(rms=500e-9, correlation_length=2e-3)
    >>> mirror = dict(psd=finish, radius=0.2, focal_length=2.0, wavelength=500e-9)
    >>> MirrorScatter(**mirror, rays=10_000, width=8e-3, depth=0.12).grid.shape
    (49, 49)
    """

    def __init__(
        self,
        *,
        psd: roughness.PSD,
        radius: float,
        focal_length: float,
        wavelength: float,
        rays: int,
        width: float,
        depth: float,
        samples: int = 49,
    ) -> None:
        self.psd, self.radius, self.wavelength = psd, radius, wavelength
        self.focal_length, self.rays = (
            number("focal_length", focal_length, LENGTH),
            whole_number("rays", rays),
        )
        samples = whole_number("samples", samples, 3) | 1  # An odd count has a sample at the focus.
        self.grid = Grid(samples, number("width", width, LENGTH) / samples)
        self.side = Grid(samples, (self.grid.spacing[1], number("depth", depth, LENGTH) / samples))

    def __call__(self, config: Config, generator: torch.Generator) -> Simulated:
        surface = roughness.RoughSurface(self.psd, self.radius, seed=config["seed"])
        z, middle = self.side.coordinates()[1][0], self.grid.shape[0] // 2
        rays = roughness.trace_paraboloid(surface, self.focal_length, rays=self.rays)
        density = roughness.focal_density(rays, self.grid, z)
        body = roughness.focal_body(density, self.grid, z)
        directions = (c / self.focal_length for c in self.grid.coordinates())
        halo = (
            roughness.harvey_shack(self.psd, *directions, wavelength=self.wavelength) / self.focal_length**2
        )
        if not roughness.validity_report(
            self.psd, wavelength=self.wavelength, distance=self.focal_length
        ).rough:
            warnings.warn(
                "this mirror is too smooth for rays, so trust only the halo from waves.", stacklevel=1
            )

        figure = Figure(figsize=(11, 9), layout="constrained")
        (first, second), (third, fourth) = figure.subplots(2, 2)
        mirror = Grid(400, self.radius / 200)
        plot.image(
            1e9 * surface.height(*mirror.coordinates()), mirror, axes=first, title="Surface", label="nm"
        )
        plot.image(halo, self.grid, axes=second, title="Halo, Harvey-Shack", label="1/m²")
        plot.image(density[middle], self.grid, axes=third, title="Halo, rays", label="1/m²")
        style: dict[str, Any] = {"title": "Focal body at half the peak", "label": "1/m²", "unit": "mm"}
        plot.image(density[:, middle].T, self.side, axes=fourth, **style)
        fourth.contour(
            1e3 * z, 1e3 * self.side.coordinates()[0][:, 0], body.mask[:, middle].T, [0.5], colors="c"
        )
        fourth.set(xlabel="z (mm)", ylabel="x (mm)", aspect="auto", box_aspect=1)
        calibration: dict[str, Any] = {"pixel_size": self.grid.spacing}
        images = {
            "halo.tif": (halo, calibration),
            "focal_density.tif": (density, calibration | {"z_step": self.side.spacing[1], "color": False}),
        }
        correlation = roughness.cross_correlation(density[middle], halo)
        return Simulated(
            images, figure, {"focal_body_volume": float(body.volume), "correlation": float(correlation)}
        )
