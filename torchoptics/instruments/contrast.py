"""The contrast methods of transmitted-light microscopy. Radii are in units of the objective's NA."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.quantity import ANGLE, NON_NEGATIVE, POSITIVE, Quantity, Value, choice, count
from ..core.values import Values
from ..functional.numeric import EDGE_REACH, on_device, phasor
from .formation.optics import Optics, known
from .formation.source_points import PupilPoints, SourcePoints
from .illumination import Illumination, as_tolerance

_GOLDEN = (math.sqrt(5) - 1) / 2
_DENSER = 8  # How many times more points image coarse detail.
# An annulus spreads edges by this many gaps between its points, and at most this many pupil radii. The limits
# are not round, so that round radii do not fall on a kink between two of them.
_BLUR, _MOST_BLUR = 0.9, 0.097


def _disc_angles(points: int) -> list[np.ndarray]:
    """The azimuths on each ring of an evenly filled disc."""
    middles = np.arange(max(1, round(math.sqrt(points / math.pi)))) + 0.5
    # Multiples of four keep the source symmetric under quarter turns.
    counts = 4 * np.maximum(1, np.round(points * middles / middles.sum() / 4)).astype(int)
    return [2 * np.pi * (np.arange(n) + 0.5) / n for n in counts]


def _annulus_angles(points: int) -> list[np.ndarray]:
    """The azimuths on each ring of an annulus whose borders meet edges in the pupil.

    Coarse detail is imaged only by the points next to those edges. So there are many sparse rings, staggered
    by the golden ratio, each with the symmetry of a square.
    """
    pairs = 4 * max(1, round(math.sqrt(points / 50)))
    staggers = (0.5 + np.arange(max(1, round(points / pairs / 2))) * _GOLDEN) % 1
    return [np.pi * (2 * np.arange(pairs) + [[s], [-s]]).ravel() / pairs for s in staggers]


def _rings(angles: list[np.ndarray], inner: Tensor, outer: Tensor) -> SourcePoints:
    """Points on strips of equal width from `inner` to `outer`, weighted by their area over π."""
    counts, device = [len(ring) for ring in angles], outer.device
    table = [np.repeat(np.arange(len(counts)), counts), np.repeat(counts, counts), np.concatenate(angles)]
    ring, members, angle = on_device(np.stack(table), device)
    width = (outer - inner).unsqueeze(-1) / len(counts)
    low = inner.unsqueeze(-1) + ring * width
    high = low + width
    # Each ring sits at its strip's RMS radius, which makes the sum exact for quadratics.
    radius, weight = ((low**2 + high**2) / 2).sqrt(), (high**2 - low**2) / members
    return SourcePoints(radius * angle.sin(), radius * angle.cos(), weight, 0.45 / EDGE_REACH * width)


def _spiral(
    points: int, inner: Tensor, outer: Tensor, power: float | None = None, both: bool = False
) -> SourcePoints:
    """Points in fours, each four at its own radius.

    They crowd mildly towards the borders, or else by a `power` towards the inner one or `both`.
    """
    fours = max(1, points // 4)
    even = np.arange(fours + 1) / fours
    if power is None:
        borders = (even + np.sin(np.pi / 2 * even) ** 2) / 2
    else:
        borders = even**power / (even**power + (1 - even) ** power if both else 1)
    turns = ((0.5 + np.arange(fours) * _GOLDEN) % 1)[:, None] + np.arange(4)
    table = np.stack([borders[:-1].repeat(4), borders[1:].repeat(4), np.pi / 2 * turns.ravel()])
    *places, angle = on_device(table, outer.device)
    low, high = (inner.unsqueeze(-1) + place * (outer - inner).unsqueeze(-1) for place in places)
    # Round-off must not move a point across a border.
    radius = ((low + high) / 2).clamp(inner.unsqueeze(-1) + 2e-6, outer.unsqueeze(-1) - 2e-6)
    edge = (0.2 / EDGE_REACH * (high - low)).clamp(min=1e-6)
    return SourcePoints(radius * angle.sin(), radius * angle.cos(), (high**2 - low**2) / 4, edge)


class _Condenser(Illumination):
    """A uniform disc or annulus of light, summed over rings of points."""

    _widest_gap = 1.0  # Between the images that neighbouring points cast, in units of λ/NA.

    def __init__(self, points: int, approximate: bool, tolerance: float | None) -> None:
        super().__init__()
        self.tolerance = as_tolerance(tolerance)
        self.points = count("points", points, 4)
        self.approximate = choice("approximate", approximate, (False, True))

    def _nominal_radii(self, v: Values) -> tuple[float, float]:
        return 0.0, known(v.exact("sigma"), 1.0)

    def is_axial(self, v: Values) -> bool:
        return self.approximate

    def _tiles(self, v: Values) -> SourcePoints:
        """The source's points, weighted by area."""
        sigma, angles = v["sigma"], _disc_angles(self.points)
        if self._nominal_radii(v)[1] <= 1:
            return _rings(angles, torch.zeros_like(sigma), sigma)
        # A strip across the objective's rim would pass all of its direct light or none.
        bright = _rings(angles, torch.zeros_like(sigma), sigma.clamp(max=1))
        dark = _rings(_annulus_angles(self.points), torch.ones_like(sigma), sigma.clamp(min=1))
        y, x, weight = (torch.cat(pair, -1) for pair in zip(bright[:3], dark[:3], strict=True))
        return SourcePoints(y, x, weight, bright.edge).clear_of_rim()

    def meets_an_edge(self, v: Values) -> bool:
        return not self.approximate and self._nominal_radii(v)[1] > 0.9

    def dense_source(self, v: Values) -> SourcePoints:
        """Many more points, above all next to the borders."""
        sigma, points = v["sigma"], _DENSER * self.points
        parts = [_spiral(points, torch.zeros_like(sigma), sigma.clamp(max=1))]
        if self._nominal_radii(v)[1] > 1:
            parts.append(_spiral(points, torch.ones_like(sigma), sigma.clamp(min=1), 2.5))
        y, x, weight, edge = (torch.cat(pair, -1) for pair in zip(*(p[:4] for p in parts), strict=True))
        return SourcePoints(y, x, weight, edge).normalised()

    def source(self, v: Values, optics: Optics) -> SourcePoints | tuple[Any, Any, Any]:
        return super().source(v, optics) if self.approximate else self._tiles(v).normalised()

    def check_sampling(self, v: Values, optics: Optics) -> None:
        """Out of focus each source point casts its own image, and these must overlap."""
        inner, outer = self._nominal_radii(v)
        apart = math.sqrt(math.pi * (outer**2 - inner**2) / self.points)
        gaps = apart * optics.blur * optics.cutoffs[1] / self._widest_gap
        if gaps > 1 and not self.approximate:
            optics.warn(
                "blur",
                f"with points={self.points} the blurred image falls apart into separate copies. Use "
                f"points={math.ceil(1.1 * self.points * gaps**2)}, or less defocus.",
            )

    def contrast(self, v: Values, at: PupilPoints) -> Tensor | None:
        return at.within(v.plane("sigma")) if self.approximate else None


class Brightfield(_Condenser):
    """A disc of light, which extends the resolution to `(1 + sigma) NA/λ`.

    The image is `Σ w |F⁻¹{O(f) P(f + f_s)}|²` over the source points `|f_s| ≤ sigma NA/λ`.

    Args:
        sigma: The condenser's NA over the objective's. For zero, use `Coherent`.
        points: About how many source points are summed. A `sigma` above 1 adds as many outside the pupil.
        approximate: Use one coherent filter, the product of the source's and the objective's pupils. It is
            fast, but cuts the resolution to `sigma NA/λ`.
        tolerance: For fixed optics and many points: image with the leading coherent modes alone, leaving out
            modes that carry this share of the light from an object of white noise. 0.01 is usual.

    >>> from torchoptics import Grid
    >>> from torchoptics.instruments import Microscope
    >>> scope = Microscope(Grid(16, 200e-9), 520e-9, 0.5, illumination=Brightfield(0.5, points=20))
    >>> round(float(scope(torch.full((16, 16), 0.5)).mean()), 4)
    0.25
    """

    def __init__(
        self,
        sigma: Value = 0.8,
        *,
        points: int = 200,
        approximate: bool = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(points, approximate, tolerance)
        self.declare("sigma", sigma, Quantity(above=0, hint="For a single plane wave use Coherent()."))


class DIC(_Condenser):
    """Differential interference contrast: `P · ½[exp(−iπ f·s) + exp(iβ) exp(iπ f·s)]`.

    A clear slide gives `cos²(β/2)`, since the analyser stops the rest.

    Args:
        shear: `s` in metres at the object: a (y, x) pair, or a number for a shear along x. The default is
            `λ/(4 NA)` along x.
        retardance: The bias `β`, in radians.
        sigma, points, approximate, tolerance: As for `Brightfield`.
        compensated: Whether a second prism in the condenser gives every source point the same bias, as in
            a Nomarski microscope. Without it the contrast fades as the source or the shear grows.

    >>> from torchoptics import Grid
    >>> from torchoptics.instruments import Microscope
    >>> scope = Microscope(Grid(16, 200e-9), 520e-9, 0.5, illumination=DIC(points=20))
    >>> round(float(scope(torch.ones(16, 16)).mean()), 4)
    0.5
    """

    def __init__(
        self,
        shear: Value | None = None,
        retardance: Value = math.pi / 2,
        *,
        sigma: Value = 0.8,
        compensated: bool = True,
        points: int = 200,
        approximate: bool = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(points, approximate, tolerance)
        limits = Quantity("m", at_least=-1e-2, at_most=1e-2, optional=True, axes=1, length=2, typical=1e-7)
        self.declare("shear", (0.0, shear) if isinstance(shear, Real) else shear, limits)
        self.declare("retardance", retardance, ANGLE)
        self.declare("sigma", sigma, POSITIVE)
        self.compensated = choice("compensated", compensated, (True, False))

    def contrast(self, v: Values, at: PupilPoints) -> Tensor:
        fy, fx = (at.y - at.source_y, at.x - at.source_x) if self.compensated else (at.y, at.x)
        if "shear" in v:
            along_y, along_x = v.plane("shear").unbind(-3)
            cycles = (fy * along_y + fx * along_x) * at.cutoff / 2
        else:
            cycles = fx / 8
        prism = (
            phasor(-cycles, v.dtype) + phasor(cycles + v.plane("retardance") / (2 * math.pi), v.dtype)
        ) / 2
        stop = super().contrast(v, at)
        return prism if stop is None else prism * stop


class _RingCondenser(_Condenser):
    def __init__(
        self, inner: Value, outer: Value, points: int, approximate: bool, tolerance: float | None
    ) -> None:
        super().__init__(points, approximate, tolerance)
        self.declare("inner", inner, NON_NEGATIVE)
        self.declare("outer", outer, POSITIVE)

    def check(self, v: Values) -> None:
        inner, outer = v.host("inner"), v.host("outer")
        if inner is not None and outer is not None and (inner >= outer).any():
            raise ValueError(
                f"The annulus is empty: inner={inner.max():g} must be below outer={outer.min():g}."
            )

    def _tiles(self, v: Values) -> SourcePoints:
        return self._spread(v, self.points, 1.5)

    def _spread(self, v: Values, points: int, power: float) -> SourcePoints:
        inner, outer = v["inner"], v["outer"]
        blur = _BLUR * (math.pi * (outer**2 - inner**2) / points).sqrt()
        blur = torch.minimum(blur, 0.47 * (outer - inner)).clamp(max=_MOST_BLUR).unsqueeze(-1)
        gap = (inner - 1).clamp(min=0).unsqueeze(-1) if self._nominal_radii(v)[0] >= 1 else None
        return _spiral(points, inner, outer, power, not self._is_one_sided(v))._replace(blur=blur, gap=gap)

    def _is_one_sided(self, v: Values) -> bool:
        """Whether no light passes beyond the outer border."""
        return False

    def _leaves_a_sliver(self, v: Values) -> bool:
        """Whether a band between ring and rim is too thin for the usual points, yet forms the image."""
        return False

    def coarse_radius(self, v: Values) -> float:
        """The dense source images detail out to this many pupil radii."""
        return 0.3 if self._leaves_a_sliver(v) else 0.1

    def passed_radius(self, v: Values) -> float:
        """The radius in the pupil beyond which no light passes."""
        return 1 + _MOST_BLUR * (self._nominal_radii(v)[0] >= 1)

    def _nominal_radii(self, v: Values) -> tuple[float, float]:
        return -known(-v.exact("inner"), 0.0), known(v.exact("outer"), 1.0)

    def meets_an_edge(self, v: Values) -> bool:
        return not self.approximate

    def dense_source(self, v: Values) -> SourcePoints:
        points = _DENSER * self.points // (1 if self._leaves_a_sliver(v) else 2)
        return self._spread(v, points, 4.0).normalised()

    def _ring(self, v: Values, at: PupilPoints) -> Tensor:
        return at.within(v.plane("outer")) - at.within(v.plane("inner"))


class Darkfield(_RingCondenser):
    """An annulus of light whose direct part misses the objective or is stopped, so a clear slide is black.

    The image is that of `Brightfield`, with the source on the annulus and `P = 0` there.

    Args:
        inner, outer: The annulus, in units of the objective's NA. An `inner` of 1 or more needs no stop.
        points: About how many source points are summed.
        approximate: Use one coherent filter, which passes only the annulus.
        tolerance: As for `Brightfield`.

    >>> from torchoptics import Grid
    >>> from torchoptics.instruments import Microscope
    >>> scope = Microscope(Grid(16, 200e-9), 520e-9, 0.5, illumination=Darkfield(points=20))
    >>> round(float(scope(torch.ones(16, 16)).max()), 4)
    0.0
    """

    _widest_gap = 0.3  # No direct light hides the error.

    def __init__(
        self,
        inner: Value = 0.8,
        outer: Value = 1.0,
        *,
        points: int = 200,
        approximate: bool = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(inner, outer, points, approximate, tolerance)
        self.resolve()

    def check(self, v: Values) -> None:
        super().check(v)
        if self.approximate and (inner := v.host("inner")) is not None and inner.max() >= 1:
            raise ValueError(
                f"With inner={inner.max():g} the approximate filter passes no light. Use inner < 1."
            )

    def passed_radius(self, v: Values) -> float:
        inner, outer = v.host("inner"), v.host("outer")
        stopped = type(self).contrast is Darkfield.contrast and not self.approximate
        if stopped and inner is not None and outer is not None and inner.max() < 1 <= outer.min():
            return min(1.0, float(inner.max()) + _MOST_BLUR)
        return super().passed_radius(v)

    def _is_one_sided(self, v: Values) -> bool:
        return self._nominal_radii(v)[1] > 0.999

    def _leaves_a_sliver(self, v: Values) -> bool:
        return 0.89 < self._nominal_radii(v)[1] <= 0.999

    def contrast(self, v: Values, at: PupilPoints) -> Tensor:
        ring = self._ring(v, at)
        return ring if self.approximate else 1 - ring


class PhaseContrast(_RingCondenser):
    """An annulus of light, and a matching ring in the pupil that shifts and dims the direct light.

    On the ring the pupil is `√ring_transmission · exp(i ring_phase)`. A weak phase `φ` gives `1 + 2φ` with
    the defaults.

    Args:
        inner, outer: The annulus and the ring, in units of the objective's NA.
        ring_phase: The ring's phase, in radians.
        ring_transmission: The share of the power that the ring passes.
        points: About how many source points are summed.
        approximate: Use one coherent filter. The direct light is then on the axis, so the ring becomes a
            spot there, as wide as the ring.
        tolerance: As for `Brightfield`.

    >>> from torchoptics import Grid
    >>> from torchoptics.instruments import Microscope
    >>> light = PhaseContrast(ring_transmission=0.25, points=20)
    >>> scope = Microscope(Grid(16, 200e-9), 520e-9, 0.5, illumination=light)
    >>> round(float(scope(torch.ones(16, 16)).mean()), 4)
    0.25
    """

    def __init__(
        self,
        inner: Value = 0.6,
        outer: Value = 0.8,
        *,
        ring_phase: Value = math.pi / 2,
        ring_transmission: Value = 1.0,
        points: int = 200,
        approximate: bool = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(inner, outer, points, approximate, tolerance)
        self.declare("ring_phase", ring_phase, ANGLE)
        self.declare("ring_transmission", ring_transmission, Quantity(above=0, at_most=1))
        self.resolve()

    def contrast(self, v: Values, at: PupilPoints) -> Tensor:
        half_width = (v.plane("outer") - v.plane("inner")) / 2
        ring = at.within(half_width) if self.approximate else self._ring(v, at)
        return 1 + ring * (v.plane("ring_transmission").sqrt() * torch.exp(1j * v.plane("ring_phase")) - 1)
