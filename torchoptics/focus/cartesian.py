"""The way from any pupil to its focal field."""

import functools
import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..core import modes
from ..core.bessel import bessel_table
from ..core.quadrature import gauss_nodes
from ..functional.numeric import EDGE_REACH, phasor
from ..functional.zoom import Axis, Zoom, plan_zoom
from ..limits import check_array
from ..pupils.disc import Disc, Lattice
from .known import largest
from .objective import System
from .radial import PANEL, PANEL_PHASE, PROFILE_STEP, FocalPoints, plan_radii, real_product
from .route import FIX, Route, summed_intensity
from .spread import aberration_spread, defocus_spread, ring_count

_MARGIN = 8  # Cells beyond the rim, over which the band-limited pupil dies away.
_TAPER = 0.51 / _MARGIN  # The standard deviation of the band limit's taper, in periods of the transform.
_PASSED = 0.5 - 3 * _TAPER  # The radius that it leaves untouched, likewise.
_CELL_VARIANCE = (1 + (2 * EDGE_REACH - 1) ** 2) / 12  # Of the average that a pixelated mask is given.
_MOST_KEPT = 2**21  # Samples of each channel's band-limited pupils.


class _RimlessLattice(Lattice):
    """A lattice with a margin, over which its disc runs on past the rim."""

    @property
    def length(self) -> int:
        return 2 * (self.samples // 2 + _MARGIN) + 1

    def disc(self, device: torch.device) -> Disc:
        (y, x), room = self.points(device), 3 * self.cell[0]
        radius = (y * y + x * x).sqrt().clamp(min=1)
        # Polynomials are continued smoothly past the rim, but held back before they explode.
        shrink = (1 + room * torch.tanh((radius - 1) / room)) / radius
        return Disc((radius <= self.cell[0] * (self.length // 2)).double(), y * shrink, x * shrink)


class Cartesian(Route):
    """A zoomed Fourier transform of the pupil on a square lattice, for any aberration.

    The rim, the critical angle and a vortex are too sharp for a lattice, and defocus soon is. So the part of
    the pupil that the rings hold is band-limited first: taken to the focus, cut off well outside the wanted
    points, and brought back. What remains to be sampled point by point is the aberration.
    """

    def __init__(self, system: System, points: FocalPoints, samples: int | None = None) -> None:
        super().__init__(system, points)
        spread, fewest = aberration_spread(system), 96.0
        if system.details:  # Its scattered light can come from any ray.
            spread, fewest = spread + defocus_spread(system), 176.0
        needed = (self.lateral + largest(system.bandwidth.guess) * spread) / (math.pi * _PASSED)
        wanted = 16 * math.ceil(max(needed + 8, fewest) / 16)
        across = self._choose(samples, wanted, max(0.8 * needed, 24))
        lattice = _RimlessLattice(across)
        self._cell, self._size = lattice.cell[0], lattice.length
        self._samples = math.prod(max(self._size, axis.length) for axis in points.axes)
        check_array("The Cartesian pupil", (*system.planes[:-1], self._size, self._size), FIX)

        self._stop = (0.5 + 3.7 * _TAPER) * math.pi * across
        extent = self._cell * (self._size // 2)
        self._nodes = PANEL * math.ceil(self._stop * (1 + extent) / PANEL_PHASE + 0.25)
        top = self._sample_rings(ring_count(system, self._stop), False, self._nodes)
        axis = Axis(self._size, self._cell)
        steps = math.ceil(extent * self._stop / (3 * PROFILE_STEP))  # Little is left near the stop.
        self._plan_radii = functools.partial(
            plan_radii, system.v, FocalPoints((axis, axis), extent), steps, top, extent
        )
        self._radii = self._plan_radii()
        radii, self._back = system.v.owner.cached(
            ("band limit", across, top), system.v, lambda: self._band_limit(top), uses=()
        )
        self._bessel = system.kept(("table", self._ring_nodes, across), lambda _: self._table(top, radii))
        self._absorber: Tensor | None = None
        self._aberration = self._sample_aberration(lattice).unsqueeze(-3)
        tag = "zoom", across, points.axes
        self._zoom = self._plan_zoom(system) if points.moved else system.kept(tag, self._plan_zoom)
        self._kept = self._kept_pupils(across)

    def _kept_pupils(self, across: int) -> Tensor | None:
        """All of `_pupils`, (..., channels, Z, size, size), where calls change nothing but the aberration."""
        system, keys = self.system, [part.key() for stratum in self.system.strata for part in stratum]
        changing = system.pupil is not None and (system.pupil.overrides or system.pupil.any_varies())
        if not changing or None in keys or math.prod(system.planes) * self._size**2 > _MOST_KEPT:
            return None
        return system.kept(
            ("pupils", across, self._ring_nodes, *keys),
            lambda _: torch.stack(torch.broadcast_tensors(*self._band_limited(slice(None))), -4),
        )

    def _plan_zoom(self, system: System) -> Zoom:
        """The transform, with a dimension for the planes in whatever has a batch."""
        step = self._cell * system.na.value / system.wavelength.value
        source = Axis(self._size, step.unsqueeze(-1) if step.ndim else step)
        y, x = (
            a._replace(centre=a.centre.unsqueeze(-1)) if isinstance(a.centre, Tensor) else a
            for a in self.points.axes
        )
        return plan_zoom((source, source), (y, x), 1, system.v.device, self.dtype)

    def _band_limit(self, top: int) -> tuple[Tensor, Tensor]:
        """Radii `k NA r` in the focus, and the tapered inverse Hankel transforms from them."""
        check_array("The band limit", (top + 1, self._nodes, len(self._radii.samples)), FIX, itemsize=8)
        radii, weights = (x * self._stop for x in gauss_nodes(self._nodes, self.system.v.device, PANEL))
        taper = torch.erfc((radii * (self._cell / (2 * math.pi)) - 0.5) / (_TAPER * math.sqrt(2))) / 2
        weights = weights * radii * taper * (self._cell**2 / (2 * math.pi))
        table = bessel_table(top, radii.unsqueeze(-1) * self._plan_radii().samples)
        return radii, (table * weights.unsqueeze(-1)).to(self.dtype)

    def _sample_aberration(self, lattice: _RimlessLattice) -> Tensor:
        """The pupil and the smooth masks on the lattice, with no rim."""
        system, wavelength = self.system, self.system.wavelength.value[..., None, None]
        samples = None if system.pupil is None else system.pupil.on_lattice(lattice)
        disc = lattice.disc(system.v.device) if samples is None else samples.disc
        path = sum(mask.path(disc.y, disc.x) for mask in system.masks)
        if samples is None or system.pupil is None:
            return phasor(path / wavelength, self.dtype) * disc.coverage.to(self.dtype)
        if "amplitude" in system.pupil:
            self._absorber = samples.power
        if system.details:
            mean = samples.amplitude
            for dim in (-2, -1):  # Averaging over cells blurred it; undo that to second order.
                mean = mean - (mean.roll(1, dim) + mean.roll(-1, dim) - 2 * mean) * (_CELL_VARIANCE / 2)
            samples = samples._replace(amplitude=mean)
        if system.pupil.parts("terms"):
            y, x = lattice.points(system.v.device)
            phase = (samples.path / wavelength).detach() * (2 * math.pi)
            self._check_steps(phase, y * y + x * x <= 1, lattice.samples)
        return samples.field(wavelength, self.dtype, path)

    def _check_steps(self, phase: Tensor, inside: Tensor, across: int) -> None:
        """The slopes of a pupil's terms are not known until they have been sampled."""
        squares = sum((phase - phase.roll(1, dim)) ** 2 * inside for dim in (-2, -1))
        step = modes.read((squares.sum((-2, -1)) / inside.sum()).sqrt().max())  # type: ignore[union-attr]
        if step is not None and step > 1:
            self.system.v.owner.warn(
                "terms",
                f"the pupil's terms change the phase by {float(step):.2g} rad RMS between its {across} "
                f"samples. Use pupil_samples={math.ceil(2 * across * float(step))}.",
            )

    def _pupils(self, planes: slice) -> Iterable[Tensor]:
        """The band-limited pupil (..., Z, size, size) of each channel, before its aberration."""
        return self._band_limited(planes) if self._kept is None else self._kept[..., planes, :, :].unbind(-4)

    def _band_limited(self, planes: slice) -> Iterator[Tensor]:
        for focal in self._hankel(self._bessel, planes):
            yield self._radii.harmonics({m: real_product(f, self._back[abs(m)]) for m, f in focal.items()})

    def _fields(self, planes: slice) -> Iterator[Tensor]:
        return (self._zoom(pupil * self._aberration) for pupil in self._pupils(planes))

    def power(self) -> Tensor:
        if self._absorber is None:
            return self.unmasked_power()
        passed = self._absorber.unsqueeze(-3).to(self.dtype)

        def share(planes: slice) -> Tensor:
            light = summed_intensity(self._pupils(planes))
            return (light * passed).sum((-2, -1), keepdim=True) / light.sum((-2, -1), keepdim=True)

        return self.unmasked_power() * self._in_pieces(share)[..., 0, 0]
