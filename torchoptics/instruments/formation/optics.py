"""An instrument for the length of one call: its pupil, its light, and the sizes that they ask for."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...core import modes
from ...core.grid import Grid, padded_shape
from ...core.values import Values
from ...functional.carrier import with_carrier
from ...functional.numeric import add_up, as_float64, phasor
from ...functional.padding import Shape, fast_length
from ...functional.tracing import traced
from ...limits import check_array
from ...pupils.disc import Cell, Lattice, sample_disc
from ...pupils.pupil import PupilSamples
from .rehearsal import Rehearsed, rehearse
from .source_points import SourcePoints

T = TypeVar("T")

NYQUIST_SLACK = 1.001
"""A grid meant to be exactly at the Nyquist limit must not fall on either side of it by round-off."""

# Parts and parameters that act on the finished image, and so leave the kernels alone.
_DOWNSTREAM = ("detector", "spikes", "pixel_size")
# A step moves the image by so much of its height, over its distance in diffraction widths.
_WINGS, _COHERENT_WINGS = 0.032, 0.2
_SEAM = 0.01  # The share of the peak from which that is warned of.
# The soft rim takes a tenth of the wings at this many diffraction widths for each pupil sample. From so many
# samples on, that is far enough from the core to be put back.
_UNDIMMED, _SAMPLES_FOR_WINGS = 0.18, 80
# The slope of an instrument's own path is measured along eight radii, in this many steps.
_STEPS = 16
_RAYS = np.exp(0.25j * np.pi * (np.arange(8)[:, None] + 0.3)) * np.linspace(0, 1, _STEPS + 1)


class SpectralLine(NamedTuple):
    """One wavelength, its share of the light, and the pupil's cutoff frequency there; each (..., 1, 1)."""

    wavelength: Tensor
    weight: Tensor
    cutoff: Tensor


class View(NamedTuple):
    """A part of the field that has a pupil of its own.

    Attributes:
        name: Tells its kernels from those of the other parts.
        share: The weight (H, W) of each pixel in this part; None for all of them.
        path: Further optical path from `(y, x, samples)`, with `y` and `x` in pupil radii.
        gathers: Whether the share weights the image of incoherent light, and not the object.
    """

    name: Hashable = None
    share: Tensor | None = None
    path: Callable[[Tensor, Tensor, PupilSamples], Tensor] | None = None
    gathers: bool = False


WHOLE = View()


def weighted(image: Tensor, share: Tensor | None) -> Tensor:
    return image if share is None else image * share


def known(value: Any, otherwise: float) -> float:
    """The largest of some nominal values, or `otherwise` where they are not known."""
    largest = float(np.max(value))
    return largest if math.isfinite(largest) else otherwise


def _brought(v: Values, whole: bool = False) -> Iterator[tuple[Values, str]]:
    """The parameters that a call overrides, or that belong to a part which it replaces."""
    for name in v.names():
        given = whole or name.partition(".")[0] in v.overrides
        if name not in v.owner.declared.quantities:
            yield from () if name in _DOWNSTREAM else _brought(v.part(name), given)
        elif given and name in v and name not in ("draw", "depth"):
            yield v, name


class Optics:
    """An instrument with the values `v` of one call. It keeps no tensors, so it serves any device."""

    def __init__(self, v: Values) -> None:
        self.v, instrument = v, v.owner
        self.grid: Grid = instrument.grid
        self.boundary, self.padding, self.pixels = instrument.boundary, instrument.padding, instrument.pixels
        self.pupil_samples: int | None = instrument.pupil_samples
        self.warn, self.light = instrument.warn, v.part("illumination")
        self.uses = [name for name in v.names() if name not in _DOWNSTREAM]

    def cached(self, tag: Hashable, build: Callable[[], T], uses: list[str] | None = None) -> T:
        return self.v.owner.cached(tag, self.v, build, self.uses if uses is None else uses)

    def changed(self, **overrides: Any) -> "Optics":
        """The same call with further overrides."""
        v = self.v
        return Values(v.owner, v.overrides | overrides, v.device, v.dtype).optics()

    # The light.

    @property
    def na(self) -> Tensor:
        """The cutoff frequency times the wavelength, (..., 1, 1)."""
        return as_float64(self.v.numerical_aperture(), self.v.device)[..., None, None]

    @property
    def radius(self) -> Tensor:
        """The pupil's radius in metres, (..., 1, 1)."""
        return as_float64(self.v.pupil_radius(), self.v.device)[..., None, None]

    def lines(self) -> list[SpectralLine]:
        wavelength, na = self.v.plane("wavelength"), self.na
        if "spectrum" not in self.v:
            return [SpectralLine(wavelength, torch.ones_like(wavelength), na / wavelength)]
        weights = self.v.plane("spectrum")
        pairs = zip(wavelength.unbind(-3), (weights / weights.sum(-3, True)).unbind(-3), strict=True)
        return [SpectralLine(each, weight, na / each) for each, weight in pairs]

    def mean_wavelength(self) -> Tensor:
        return add_up(line.wavelength * line.weight for line in self.lines())

    def highest_cutoff(self) -> Tensor:
        wavelength = self.v.plane("wavelength")
        return self.na / (wavelength.amin(-3) if "spectrum" in self.v else wavelength)

    def source(self) -> SourcePoints:
        """The illumination's plane waves."""
        points = self.light.source(self)
        if isinstance(points, SourcePoints):
            return points
        parts = (torch.atleast_1d(as_float64(part, self.v.device)) for part in points)
        return SourcePoints(*torch.broadcast_tensors(*parts)).normalised().clear_of_rim()

    # The pupil.

    def views(self) -> list[View]:
        return self.v.part("field_zernike").views(self.grid) if "field_zernike" in self.v else [WHOLE]

    def view_at(self, position: tuple[float, float]) -> View:
        return (
            self.v.part("field_zernike").view_at(self.grid, position) if "field_zernike" in self.v else WHOLE
        )

    def pupil(
        self,
        y: Tensor,
        x: Tensor,
        cell: Cell,
        view: View = WHOLE,
        focus: bool = True,
        rim: Tensor | None = None,
    ) -> PupilSamples:
        """The pupil at `y` (..., H, 1) and `x` (..., 1, W) in pupil radii; with `focus`, its defocus too.

        A `rim` takes the place of the round pupil's coverage.
        """
        outline, path = self._aperture(y, x, cell) if "aperture" in self.v else (rim, None)
        # Whole planes are in the precision of the call.
        low_y, low_x = y.to(self.v.dtype), x.to(self.v.dtype)
        dy, dx = (t.to(self.v.dtype) if isinstance(t, Tensor) else t for t in cell)
        samples = self.v.part("pupil").sampled(y, x, cell, outline, sample_disc(low_y, low_x, (dy, dx)))
        own = self.v.path(low_y, low_x) if focus else None
        return samples.plus(path, own, view.path and view.path(y, x, samples))

    def on_lattice(self, lattice: Lattice, view: View = WHOLE) -> PupilSamples:
        """`pupil` on an even lattice, in the precision of the call. Fixed pieces are cached."""
        v, outline, steps = self.v, None, None

        def aperture() -> list[Tensor | None]:
            pieces = self._aperture(*lattice.points(v.device), lattice.cell)
            return [None if piece is None else piece.to(v.dtype) for piece in pieces]

        if "aperture" in v:
            outline, steps = self.cached(
                ("aperture", lattice), aperture, ["aperture", *self.nominal_radius.uses]
            )
        own = self.cached(
            ("path", lattice), lambda: v.path(*lattice.points(v.device, v.dtype)), self.nominal_path.uses
        )
        samples = v.part("pupil").on_lattice(lattice, outline)
        return samples.plus(steps, own, view.path and view.path(*lattice.points(v.device), samples))

    def with_piston(self, field: Tensor) -> Tensor:
        """A complex field with the phase of the axial wave. Intensities are spared its round-off."""
        piston = self.v.piston()
        if piston is None:
            return field
        cycles = piston[..., None, None] / self.mean_wavelength()
        return with_carrier(field * phasor(cycles.detach(), self.v.dtype), cycles)

    def _aperture(self, y: Tensor, x: Tensor, cell: Cell) -> tuple[Tensor | None, Tensor | None]:
        radius = self.radius
        return self.v.part("aperture").sampled(y * radius, x * radius, (cell[0] * radius, cell[1] * radius))

    # Sizes and warnings, from the values that the host knows.

    @cached_property
    def nominal_na(self) -> Rehearsed:
        return rehearse(self.v, self.v.owner.numerical_aperture, exact=True)

    @cached_property
    def nominal_radius(self) -> Rehearsed:
        return rehearse(self.v, self.v.owner.pupil_radius, exact=True)

    @cached_property
    def nominal_path(self) -> Rehearsed:
        return rehearse(self.v, self.v.owner.path, _RAYS.imag, _RAYS.real)

    @cached_property
    def scale_uses(self) -> list[str]:
        """The parameters that set the wavelengths and their cutoffs."""
        return ["wavelength", "spectrum", *self.nominal_na.uses]

    @cached_property
    def batch(self) -> tuple[int, ...]:
        """The leading dimensions of the kernels."""
        return self.v.batch_shape(names=self.uses)

    @cached_property
    def cutoffs(self) -> tuple[float, float]:
        """The nominal lowest and highest cutoff frequency, over the batch and the spectrum."""
        na = self.nominal_na.value
        cutoff = (na[..., None] if "spectrum" in self.v else na) / self.v.exact("wavelength")
        return float(np.min(cutoff)), float(np.max(cutoff))

    @cached_property
    def cutoff_is_known(self) -> bool:
        """Whether `cutoffs` is exact, and not the value of an earlier call on an accelerator."""
        own = (
            name for name in self.scale_uses if name in self.v.owner.declared.quantities and name in self.v
        )
        return math.isfinite(self.cutoffs[1]) and all(self.v.host(name) is not None for name in own)

    def unread(self) -> list[tuple[Values, str]]:
        """The values that this call brought on an accelerator, of which `blur` knows only earlier ones."""
        return [] if modes.transforming() else [(v, n) for v, n in _brought(self.v) if v.host(n) is None]

    def slope(self) -> float:
        """About the steepest slope of the wavefront, in metres per pupil radius."""
        v, path = self.v, self.nominal_path.value
        slopes = [_STEPS * np.abs(np.diff(path)) if path.ndim else 0.0, 1.5 * v.part("pupil").slope()]
        if "field_zernike" in v:
            slopes.append(1.5 * v.part("field_zernike").slope())
        if "aperture" in v:
            slopes.append(math.hypot(*v.part("aperture").slopes()) * self.nominal_radius.value)
        return sum(known(slope, 0.0) for slope in slopes)

    @cached_property
    def blur(self) -> float:
        """A nominal radius, in the grid's units, that holds the rays from one point."""
        if self.boundary == "edge":  # The padding rests on it.
            for v, name in self.unread():
                v.exact(name)
        return known(self.slope() / self.nominal_na.value, 0.0)

    @cached_property
    def size(self) -> Shape:
        """The padded shape. Under "edge" it grows, up to four times the grid, to hold the blur."""
        size = list(padded_shape(self.grid.shape, self.boundary, self.padding))
        for i, (n, step) in enumerate(zip(self.grid.shape, self.grid.spacing, strict=True)):
            if n > 1 and self.boundary == "reflect":  # The mirror images repeat after 2n samples.
                size[i] = 2 * n * math.ceil(self.padding / 2)
            elif self.boundary == "edge" and 0 < size[i] - n < 2 * self.blur / step:
                size[i] = max(size[i], fast_length(min(n + math.ceil(3 * self.blur / step), 4 * n)))
        check_array("The transfer function", (*self.batch, *size), "Use a smaller grid, batch or padding")
        return size[0], size[1]

    @property
    def padded(self) -> Grid:
        return Grid(self.size, self.grid.spacing)

    @property
    def isolated(self) -> bool:
        """Whether incoherent light that leaves the padded window lands on no pixel."""
        pairs = zip(self.size, self.grid.shape, strict=True)
        return self.boundary == "zero" and all(size >= 2 * n - 1 for size, n in pairs)

    def check_padding(self, sizes: Shape | None = None, blur: float | None = None) -> None:
        """Warn if the blur reaches across the padding, or across the `sizes` over which it was followed."""
        blur = self.blur if blur is None else blur
        for n, size, step in zip(self.grid.shape, sizes or self.size, self.grid.spacing, strict=True):
            room = {"reflect": size / 2, "edge": (size - n) / 2, "zero": min(size - n, size / 2)}
            if n > 1 and blur > room.get(self.boundary, math.inf) * step:
                self.warn(
                    "blur",
                    f"the blur's radius of {blur:.3g} exceeds the padding, so light wraps around. "
                    f"Use padding={math.ceil(1 + 2 * blur / (n * step))}, or less aberration.",
                )

    def check_seam(self, scene: Tensor, blur: Callable[[], float] | None = None) -> None:
        """Opposite edges, continued, meet in the padding. Warn if light from that step comes into view."""
        if self.boundary != "edge" or not scene.is_cpu or traced(scene):
            return
        if (light := self.light.owner).thick or "seam" in self.v.owner.declared.warned:
            return
        wings = _COHERENT_WINGS if light.takes_field else _WINGS

        def build() -> tuple[float, list[float]]:  # The blur's radius, and the share of a step that arrives.
            radius, shares = blur() if blur else self.blur, []
            for size, n, step in zip(self.size, self.grid.shape, self.grid.spacing, strict=True):
                clear = (size - n) * step / 2 - radius
                rays = -clear / (2 * radius) if clear < 0 else 0.0
                shares.append(rays + wings / max(2.0, known(2 * self.cutoffs[0] * clear, math.inf)))
            return radius, shares

        radius, shares = self.cached(("seam", blur and tuple(map(int, scene.shape[-3:]))), build)
        for axis, share in enumerate(shares):
            if share <= _SEAM or (seen := modes.read(scene)) is None or not seen.any():
                continue
            across = seen.take(0, axis - 2) - seen.take(-1, axis - 2)
            if share * (height := abs(across.mean(-1)).max() / abs(seen).max()) > _SEAM:
                needed = radius + wings * height / (_SEAM * self.cutoffs[0])
                self.warn(
                    "seam",
                    "the picture gets light from the step where its opposite edges meet in the padding. Use "
                    f'padding={math.ceil(1 + 2 * needed / self.grid.extent[axis])}, or boundary="reflect".',
                )

    def check_wings(self, radius: float) -> None:
        """Warn if stars are wanted out to a `radius` at which the user's few samples dim their wings."""
        if self.boundary != "zero" or self.pupil_samples is None or "atmosphere" in self.v:
            return
        widths = known(2 * self.cutoffs[1] * radius, 0.0)
        if self.pupil_samples < (needed := min(math.ceil(widths / _UNDIMMED), _SAMPLES_FOR_WINGS)):
            self.warn(
                "wings",
                f"{self.pupil_samples} pupil samples leave the wings of a point too faint from "
                f"{radius * _UNDIMMED * self.pupil_samples / widths:.3g} on, and the picture reaches "
                f"{radius:.3g}. Use pupil_samples={needed}, or leave it out.",
            )

    def check_pixels(self, per_cutoff: int) -> None:
        """Warn if the grid has fewer than `per_cutoff` samples in a period of the cutoff frequency."""
        if self.pixels == "area" or (
            self.pixels == "auto" and self.v.owner.grid_is_sensor and per_cutoff == 4
        ):
            return
        spacing = max(
            (d for d, n in zip(self.grid.spacing, self.grid.shape, strict=True) if n > 1), default=0
        )
        if per_cutoff * self.cutoffs[1] * spacing > NYQUIST_SLACK:
            self.warn(
                "spacing",
                f"the grid's spacing of {spacing:.3g} is too coarse for the detail that the pupil passes. "
                f"Use {1 / (per_cutoff * self.cutoffs[1]):.3g} or finer, or pixels='area' if the samples "
                "are meant as pixels that integrate the light.",
            )
