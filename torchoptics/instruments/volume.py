"""The 3-D filter that images a fluorescent volume, with a PSF that may change with depth."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.component import PartOf
from ..core.grid import Grid
from ..core.quantity import Quantity, Value, choice, count
from ..core.values import Values
from ..focus.debye import plan
from ..focus.fine_grid import gather, refine
from ..focus.known import Known, largest
from ..focus.layers import GibsonLanni
from ..focus.objective import System, check_in_sample
from ..focus.radial import FocalPoints
from ..functional.filter import Filter
from ..functional.imaging import plan_convolution, wrapped
from ..functional.numeric import on_device
from ..functional.padding import crop, fast_length, pad
from ..functional.zoom import Axis
from ..limits import check_array
from ..propagation.operators import Sum
from .formation.incoherent import Patch
from .formation.optics import NYQUIST_SLACK, Optics, View
from .illumination import Illumination
from .microscope import Microscope

_STEP = Quantity("m", above=0, at_most=1e-2, hint="It is in metres: write 200e-9 for 200 nm.")


class Emission(NamedTuple):
    """Light per unit area (..., Z, H, W), and its integral (..., Z) over each whole plane where known."""

    density: Tensor
    total: Tensor | None


def light_of(optics: Optics, system: System, grid: Grid) -> tuple[Tensor, Tensor]:
    """The two parts of a system's `Emission`, as shares of what a clear pupil would pass."""
    y, x = map(Axis, grid.shape, grid.spacing, grid.offset)
    reach = math.hypot(
        *(abs(offset) + width / 2 for offset, width in zip(grid.offset, grid.extent, strict=True))
    )
    samples = optics.pupil_samples if system.asymmetry() else None
    route = plan(system, FocalPoints((y, x), reach), samples=samples)
    scale = 1 / route.rings.clear_power
    return route.intensity() * scale[..., None, None].to(system.v.dtype), route.power() * scale


def _wings(window: Grid, padded: Grid, device: torch.device) -> Tensor:
    """The share in each pixel, in FFT order, of light that falls as `1/r³` outside `window`."""
    (y, x), (high, wide) = padded.coordinates(device), (side / 2 for side in window.extent)
    law = torch.where((y.abs() > high) | (x.abs() > wide), torch.hypot(y, x) ** -3, 0.0)
    return torch.fft.ifftshift(law) * (padded.cell_area * high * wide / (4 * math.hypot(high, wide)))


def _columns(volume: Tensor) -> Tensor:
    """The slices' spectra, with z last. All depths share them, and then need only a convolution along z."""
    return torch.fft.rfft2(volume).movedim(-3, -1).contiguous()


class VolumeImaging(Illumination):
    """Fluorescent slices (..., Z, H, W), imaged into a stack with the paraxial focus on each in turn."""

    takes_field, axes = False, 3

    def __init__(
        self,
        z_step: Value,
        layers: GibsonLanni | None,
        vectorial: bool,
        depth_samples: int | None,
        psf_planes: int,
    ) -> None:
        super().__init__()
        self.declare("z_step", z_step, _STEP)
        self.declare_part("layers", layers, PartOf("layers", GibsonLanni))
        self.vectorial = choice("vectorial", vectorial, (False, True))
        self.depth_samples = None if depth_samples is None else count("depth_samples", depth_samples)
        self.psf_planes = count("psf_planes", psf_planes)

    # What each kind defines.

    def _density(self, v: Values, optics: Optics, system: System, grid: Grid) -> Emission:
        """The PSF on a grid that is fine enough for `_bandwidth`."""
        raise NotImplementedError

    def _bandwidth(self, v: Values, system: System) -> float:
        """Half the PSF's highest wavenumber."""
        return largest(system.bandwidth.guess)

    def _pixels(self, v: Values, optics: Optics, system: System) -> list[int]:
        """How many rows and columns of the PSF the filter needs."""
        raise NotImplementedError

    # Shared steps.

    def check_instrument(self, v: Values, instrument: Values) -> None:
        name = type(self).__name__
        if not isinstance(instrument.owner, Microscope):
            raise TypeError(f"{name} illumination needs a Microscope, got {type(instrument.owner).__name__}.")
        if "layers" in v:
            if v.part("layers").owner.origin != "emitter":
                raise ValueError(
                    f"{name} focuses on each slice in turn, so leave the layers' origin='emitter'."
                )
            instrument.batch_shape()
            v.part("layers").check_na(instrument.host("na"))

    def accept(self, v: Values, scene: Any, shape: Sequence[int]) -> Tensor:
        scene = super().accept(v, scene, shape)
        if not self._slices(scene):
            raise ValueError(
                f"The volume has no slices: its shape is {tuple(scene.shape)}. Give at least one."
            )
        return scene

    def _slices(self, volume: Tensor) -> int:
        if volume.ndim < 3:
            raise ValueError(
                f"{type(self).__name__} images a volume (..., Z, H, W), got shape {tuple(volume.shape)}. "
                "For one slice, use volume[None]."
            )
        return int(volume.shape[-3])

    def _system(self, v: Values, optics: Optics, source: float, offsets: np.ndarray) -> System:
        """For a point `source` slices beyond the middle one, with the focus `offsets` slices beyond that."""
        read, step = functools.partial(Known.of, optics.v), Known.of(v, "z_step")[..., None]
        index, stage = read("medium_index"), step
        if "layers" in v and "sample_index" in v.part("layers"):
            stage = step * (index / Known.of(v.part("layers"), "sample_index"))[..., None]
        focus = Known(on_device(source + offsets, v.device), source + offsets)
        defocus = read("defocus")
        if "working_distance" in optics.v:
            defocus = defocus + (read("working_distance") - read("tube_length") / read("magnification"))
        system = System(
            v,
            read("wavelength")[..., 0] if "spectrum" in optics.v else read("wavelength"),
            read("na"),
            index,
            z=defocus[..., None] - stage * focus,
            deeper=step * source,
            polarization=v.part("dipole") if self.vectorial else None,
            pupil=optics.v.part("pupil"),
            masks=v.parts("mask"),
        )
        check_in_sample(system, "The first slice of the volume")
        return system

    def _bands(self, optics: Optics, system: System) -> Iterator[tuple[System, Tensor]]:
        """The system at each wavelength, and that wavelength's share (..., 1) of the light."""
        for i, band in enumerate(optics.lines()):
            if "spectrum" in optics.v:
                system = replace(system, wavelength=Known.of(optics.v, "wavelength")[..., i])
            yield system, band.weight[..., 0].to(optics.v.dtype)

    def _emission(self, optics: Optics, system: System, grid: Grid) -> Emission:
        density = total = torch.zeros((), dtype=optics.v.dtype, device=optics.v.device)
        for band, weight in self._bands(optics, system):
            light, power = light_of(optics, band, grid)
            density, total = density + light * weight[..., None, None], total + power * weight
        return Emission(density, total)

    def _on_pixels(self, v: Values, optics: Optics, system: System, grid: Grid) -> Emission:
        """The share of a point's light in each pixel of `grid`, by the instrument's rule for `pixels`."""
        rule, cutoff = optics.pixels, largest(optics.cutoffs[1])
        coarse = 4 * cutoff * max(grid.spacing) > NYQUIST_SLACK
        fine, integrate = grid, rule == "area" or (rule == "auto" and coarse)
        if coarse or integrate:
            fine = refine(grid, max(self._bandwidth(v, band) for band, _ in self._bands(optics, system)))
        planes = system.z.guess.shape[-1]
        check_array("The PSF", (*optics.batch, planes, *fine.shape), "Use fewer or finer samples", 8)
        density, total = self._density(v, optics, system, fine)
        return Emission(gather(density, fine, grid, integrate), total)

    def psf(self, v: Values, optics: Optics, grid: Grid, view: View) -> Tensor:
        offsets = np.arange(self.psf_planes, dtype=float) - self.psf_planes // 2
        return self._on_pixels(v, optics, self._system(v, optics, 0.0, offsets), grid).density

    def _sources(self, v: Values, slices: int) -> np.ndarray:
        """The slice numbers, whole or not, at which PSFs are computed."""
        varies = "layers" in v and "sample_index" in v.part("layers")
        depths = min(self.depth_samples or slices, slices) if varies else 1
        return np.linspace(0, slices - 1, depths) if depths > 1 else np.array([float(slices // 2)])

    def _is_isolated(self, optics: Optics) -> bool:
        return optics.isolated and min(optics.grid.shape) > 1

    def _blur(self, v: Values, optics: Optics, source: float, slices: int) -> Filter:
        """The convolution with the PSF of one depth, for the volume as `_columns` gives it."""
        grid, size = optics.grid, optics.size
        system = self._system(v, optics, source - slices // 2, np.arange(1.0 - slices, slices))
        window = Grid(self._pixels(v, optics, system), grid.spacing)
        psf, total = self._on_pixels(v, optics, system, window)
        kernel = wrapped(psf, size)
        if total is not None:  # The far wings are an even veil, unless the light that leaves is lost.
            missing = total[..., None, None].to(v.dtype) - kernel.sum((-2, -1), keepdim=True)
            if not self._is_isolated(optics):
                kernel = kernel + missing / math.prod(size)
            elif any(m < 2 * n - 1 for m, n in zip(window.shape, grid.shape, strict=True)):
                kernel = kernel + missing * _wings(window, optics.padded, v.device).to(v.dtype)
        return plan_convolution(_columns(kernel), [slices])

    def _filter(self, v: Values, optics: Optics, volume: Tensor, adjoint: bool) -> Tensor:
        slices = self._slices(volume)
        sources, size = self._sources(v, slices), (fast_length(2 * slices - 1), *optics.size)
        batch = optics.v.batch_shape(volume.shape[:-3])
        if 0 in batch:
            return volume.new_empty((*batch, *volume.shape[-3:]))
        fix = "Use a smaller volume" + (", or fewer depth_samples, such as 4" if len(sources) > 1 else "")
        for what, leading in (("The set of 3-D PSFs", (len(sources), *optics.batch)), ("The volume", batch)):
            check_array(what, (*leading, *size), fix, v.dtype.itemsize)
        optics.check_pixels(4)
        blurs = optics.cached(("volume", slices), lambda: [self._blur(v, optics, s, slices) for s in sources])
        blend = np.array([np.interp(np.arange(slices), sources, row) for row in np.eye(len(sources))])
        shares = on_device(blend.astype(f"f{v.dtype.itemsize}"), v.device)
        blur = Sum(list(map(Patch, shares, blurs))) if len(blurs) > 1 else blurs[0]
        inward, outward = ("zero", optics.boundary) if adjoint else (optics.boundary, "zero")
        columns = (blur.adjoint if adjoint else blur)(_columns(pad(volume, optics.size, inward)))
        stack = torch.fft.irfft2(columns.movedim(-1, -3), optics.size)
        return crop(stack, optics.grid.shape, outward).contiguous()

    def image(self, v: Values, optics: Optics, scene: Tensor) -> Tensor:
        return self._filter(v, optics, scene, adjoint=False)

    def adjoint(self, v: Values, optics: Optics, image: Tensor) -> Tensor:
        return self._filter(v, optics, image, adjoint=True)
