"""The pupil function."""

import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.component import Component, PartOf
from ..core.grid import Grid, as_grid
from ..core.quantity import LENGTH, WAVELENGTH, Quantity, Value
from ..core.values import Values
from ..functional.numeric import broadcast, phasor, soft_step
from ..functional.tracing import traced
from ..limits import check_array
from .disc import Cell, Disc, Lattice, sample_disc
from .terms import PupilTerm, ZernikeSeries, as_series
from .zernike import zernike_stack

_STRIP_BYTES, _NARROWEST_STRIP = 2**21, 64
_LARGEST_BASIS = 2**24  # Numbers.
_STANDING: weakref.WeakKeyDictionary[Component, ZernikeSeries] = weakref.WeakKeyDictionary()


class PupilSamples(NamedTuple):
    """A sampled pupil before its wavefront is turned into phase.

    Attributes:
        disc: The unit disc, with the points at which to evaluate further aberrations.
        amplitude: The mean transmission of each cell, complex if there is a phase mask.
        power: The mean squared transmission of each cell. Its excess over `|amplitude|²` is light that
            detail finer than a cell sends outside the sampled field of view.
        path: Optical path in metres.
    """

    disc: Disc
    amplitude: Tensor
    power: Tensor
    path: Tensor

    @property
    def area(self) -> Tensor:
        """The open cells (..., 1, 1)."""
        return self.disc.coverage.sum((-2, -1), keepdim=True)

    def plus(self, *paths: Tensor | None) -> "PupilSamples":
        """With further optical path."""
        return self._replace(path=sum((path for path in paths if path is not None), self.path))

    def field(self, wavelength: Tensor, dtype: torch.dtype, extra_path: Tensor | float = 0.0) -> Tensor:
        """The complex pupil for a vacuum `wavelength` (..., 1, 1), with parts of the real `dtype`."""
        path = self.path + extra_path if isinstance(extra_path, Tensor) or extra_path else self.path
        wavelength = wavelength.to(path.dtype)
        if not self.amplitude.is_complex():
            return phasor(path / wavelength, dtype, self.amplitude.to(dtype))
        wave = phasor(path / wavelength, dtype)
        return wave * self.amplitude.to(wave.dtype)

    def strips(self, wavelength: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
        """`field` in strips of whole columns, small enough that a CPU reuses their memory."""
        shape = broadcast(self.amplitude.shape, self.path.shape, wavelength.shape)
        plain = self.path.is_cpu and not traced(self.path)
        wanted = round(2 * dtype.itemsize * math.prod(shape) / _STRIP_BYTES) if plain else 1
        pieces = max(1, min(wanted, shape[-1] // _NARROWEST_STRIP))
        amplitudes, paths = (
            t.tensor_split(pieces, -1) if t.shape[-1:] == shape[-1:] else [t] * pieces
            for t in (self.amplitude, self.path)
        )
        for amplitude, path in zip(amplitudes, paths, strict=True):
            yield self._replace(amplitude=amplitude, path=path).field(wavelength, dtype)


def _as_terms(terms: Any) -> nn.ModuleList:
    items = [terms] if isinstance(terms, PupilTerm) else list(terms or ())
    return nn.ModuleList(map(PartOf("Each of terms", PupilTerm), items))  # type: ignore[arg-type]


def _overlap(centres: Tensor, cell: Tensor | float, pixels: int) -> Tensor:
    """The share (..., N, pixels) of each cell at `centres` (..., N, 1) that each pixel of a mask takes.

    The mask spans [-1, 1], and its outer pixels continue beyond that.
    """
    borders = torch.arange(1, pixels, dtype=torch.float64, device=centres.device) * (2 / pixels) - 1
    below = soft_step((borders - centres) / cell)
    start = below.new_zeros((*below.shape[:-1], 1))
    return torch.diff(below, prepend=start, append=start + 1)


def average_mask(mask: Tensor, y: Tensor, x: Tensor, cell: Cell) -> Tensor:
    """The mean over each cell of a pixelated `mask` that spans the square around the unit disc."""
    rows, columns = _overlap(y, cell[0], mask.shape[-2]), _overlap(x.mT, cell[1], mask.shape[-1])
    return rows.to(mask.dtype) @ mask @ columns.mT.to(mask.dtype)


class Pupil(Component):
    """A round pupil with an anti-aliased rim: `A exp(i (2π W/λ + φ))`.

    The instrument sets its size, so everything here is in units of its radius.

    Args:
        zernike: The wavefront `W` in metres of optical path: `{Noll index: RMS coefficient}`, or an array
            (..., J) for Noll 1 to J.
        phase: A mask `φ` (..., M, N) in radians. Its pixels tile the square around the pupil and are each
            uniform, as on a spatial light modulator.
        amplitude: A mask `A` (..., M, N), laid out in the same way, at any resolution.
        terms: Further sources of optical path, such as a rough mirror.

    >>> pupil = Pupil(zernike={4: 50e-9})
    >>> field = pupil(Grid(64, 1e-4), radius=3e-3, wavelength=500e-9)
    >>> round(float(field[32, 32].angle()), 3)  # -2π √3 · 50/500
    -1.088
    """

    def __init__(
        self,
        zernike: Mapping[int, Value] | Value | None = None,
        *,
        phase: Value | None = None,
        amplitude: Value | None = None,
        terms: Sequence[PupilTerm] = (),
    ) -> None:
        super().__init__()
        self.declare_part("zernike", zernike, as_series)
        self.declare("phase", phase, Quantity("rad", optional=True, axes=2))
        self.declare("amplitude", amplitude, Quantity(optional=True, axes=2))
        self.declare_part("terms", terms, _as_terms)

    def forward(self, grid: Grid, radius: Value, wavelength: Value, **overrides: Any) -> Tensor:
        """The complex transmission (..., H, W) on `grid`, for a pupil of `radius` about the axis."""
        v, samples = _SizedPupil(self, radius, wavelength).on(grid, overrides)
        return samples.field(v.plane("wavelength"), v.dtype)

    def wavefront(self, grid: Grid, radius: Value, **overrides: Any) -> Tensor:
        """The optical path `W` (..., H, W) in metres, zero outside the pupil. The phase mask is not in it."""
        v, samples = _SizedPupil(self, radius, 1e-6).on(grid, overrides)
        return (samples.path * (samples.disc.coverage > 0)).to(v.dtype)

    def translate(self, overrides: Mapping[str, Any]) -> Mapping[str, Any]:
        """A tensor for `zernike` goes to a series that lasts, so that a call neither builds one nor waits."""
        if not isinstance(overrides.get("zernike"), Tensor):
            return overrides
        if (series := _STANDING.get(self)) is None:
            series = _STANDING[self] = ZernikeSeries([0.0])
        return {**overrides, "zernike": series, "zernike.coefficients": overrides["zernike"]}

    def sampled(
        self,
        v: Values,
        y: Tensor,
        x: Tensor,
        cell: Cell,
        outline: Tensor | None = None,
        disc: Disc | None = None,
    ) -> PupilSamples:
        """Sample at `y` (..., H, 1) and `x` (..., 1, W) with cells `(dy, dx)`, all float64 pupil radii.

        An `outline`, the coverage of some other aperture, takes the place of the round rim. A caller that
        applies the rim itself gives a wider `disc`.
        """
        disc = sample_disc(y, x, cell) if disc is None else disc
        path = v.part("zernike").path(disc.y, disc.x) if "zernike" in v else y.new_zeros(())
        return self._filled(v, disc, outline, path, (y, x), cell)

    def on_lattice(self, v: Values, lattice: Lattice, outline: Tensor | None = None) -> PupilSamples:
        """`sampled` in the precision of the call, from a cached disc and cached Zernike modes."""
        indices, coefficients = v.part("zernike").table() if "zernike" in v else ([], None)
        stacked = 0 < len(indices) * lattice.length**2 <= _LARGEST_BASIS

        def geometry() -> tuple[tuple[Tensor, Tensor], Disc, Tensor | None]:
            disc = lattice.disc(v.device)
            basis = zernike_stack(indices, disc.y, disc.x).to(v.dtype) if stacked else None
            return lattice.points(v.device), disc._replace(coverage=disc.coverage.to(v.dtype)), basis

        tag = type(lattice).__name__, lattice, tuple(indices)  # Lattices of two kinds may be equal tuples.
        points, disc, basis = self.cached(tag, v, geometry, ())
        if coefficients is None:
            path = disc.coverage.new_zeros(())
        elif basis is None:
            path = v.part("zernike").path(disc.y, disc.x)
        else:
            path = torch.tensordot(coefficients.to(v.dtype), basis, 1)
        return self._filled(v, disc, outline, path, points, lattice.cell)

    def slope(self, v: Values) -> float:
        """The nominal RMS slope of the wavefront, in metres per pupil radius."""
        slopes = [part.slope() for part in v.parts("terms")]
        slopes += [v.part("zernike").slope()] if "zernike" in v else []
        return sum(slope for slope in slopes if math.isfinite(slope))

    def _filled(
        self,
        v: Values,
        disc: Disc,
        outline: Tensor | None,
        path: Tensor,
        at: tuple[Tensor, Tensor],
        cell: Cell,
    ) -> PupilSamples:
        """With the masks and the terms, in the precision of the disc's coverage."""
        dtype = disc.coverage.dtype
        if outline is not None:
            disc = disc._replace(coverage=outline)
        amplitude = power = disc.coverage
        masks = [phasor(v["phase"] / (2 * math.pi), dtype)] if "phase" in v else []
        if "amplitude" in v:
            passed = v["amplitude"].to(dtype)
            power = power * average_mask(passed**2, *at, cell)
            # Where two masks jump together, the product of their means is not the mean of their product.
            joined = masks and masks[0].shape[-2:] == passed.shape[-2:]
            masks = [masks[0] * passed] if joined else [*masks, passed]
        for mask in masks:
            amplitude = amplitude * average_mask(mask, *at, cell)
        return PupilSamples(disc, amplitude, power, path).plus(*(term.path(*at) for term in v.parts("terms")))


class _SizedPupil(Component):
    """A pupil with the size and wavelength that an instrument would give it."""

    def __init__(self, pupil: Pupil, radius: Value, wavelength: Value) -> None:
        super().__init__()
        self.pupil, self.declared.anchor = pupil, pupil.declared.anchor
        self.declare("radius", 1.0, LENGTH)
        self.declare("wavelength", 1e-6, WAVELENGTH)
        self._placement = {"radius": radius, "wavelength": wavelength}

    def on(self, grid: Grid, overrides: dict[str, Any]) -> tuple[Values, PupilSamples]:
        v = self.resolve(self._placement | overrides)
        check_array("The pupil", v.batch_shape() + as_grid(grid).shape, "Use a smaller grid or batch")
        (y, x), radius = grid.coordinates(v.device), v.plane("radius")
        cell = grid.spacing[0] / radius, grid.spacing[1] / radius
        return v, v.part("pupil").sampled(y / radius, x / radius, cell)
