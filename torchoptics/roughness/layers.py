"""A rough mirror's effect on rays, on waves and on a pupil."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import modes
from ..core.component import Layer
from ..core.grid import Grid, as_grid
from ..core.inputs import as_field, as_real
from ..core.limits import check_array
from ..core.numeric import phasor
from ..core.quantity import WAVELENGTH, Value
from ..core.random_field import RandomField, Spectrum
from ..core.values import Values
from ..pupils.disc import sample_disc
from ..pupils.terms import PupilTerm
from .arrays import on_host
from .rays import reflect, require_on_mirror
from .scatter import INCIDENCE
from .spectrum import PSD
from .surface import Mirror, RoughSurface, as_surface

_TOO_FINE = 0.01  # The share of the variance that may lie beyond the Nyquist frequency.


def _per_sample(batch: Sequence[int]) -> tuple[int, ...]:
    """One surface for each sample, which all its channels see."""
    return (*batch[:1], *[1] * (len(batch) - 1))


def _checked(draw: Any, size: int, batch: tuple[int, ...]) -> Tensor:
    if not isinstance(draw, Tensor) or draw.shape[-1:] != (size,):
        got = f"shape {tuple(draw.shape)}" if isinstance(draw, Tensor) else type(draw).__name__
        raise ValueError(f"draw must be a tensor of shape (..., {size}) from sample(), got {got}.")
    if any(1 not in (a, b) and a != b for a, b in zip(draw.shape[:-1][::-1], batch[::-1], strict=False)):
        raise ValueError(
            f"draw has leading dimensions {tuple(draw.shape[:-1])}, which do not broadcast against {batch}."
        )
    return draw


def _pick(v: Values, batch: tuple[int, ...], generator: torch.Generator | None, draw: Any) -> Mirror:
    """The surfaces of a call: those of `draw`, new ones from `generator`, the definite one, or new ones."""
    surface = v.owner_as(RoughSurface)
    if draw is not None:
        draw = _checked(draw, surface._size, batch)
    elif generator is not None or not surface._is_definite(v):
        draw = surface._noise(_per_sample(batch), generator, v.device)
    return surface._mirror_of(v, draw)


class RayDeflection(Layer):
    """How far a mirror's slopes turn rays from the specular direction, by reflection about the true normal.

    At normal incidence and small slopes this is `−2∇h`.

    Args:
        surface: The mirror. Unless it is definite, each entry of the first leading dimension gets a new one.
        angle: Of incidence, in radians. The rays travel towards +x.

    >>> tilted = RoughSurface(None, radius=0.1, figure={2: 5e-6})  # A slope of 1e-4 along x.
    >>> round(float(RayDeflection(tilted)(torch.zeros(1, 2))[0, 1]), 8)
    -0.0002
    """

    def __init__(self, surface: RoughSurface, *, angle: Value = 0.0) -> None:
        super().__init__()
        self._declare_part("surface", surface, as_surface)
        self._declare("angle", angle, INCIDENCE)
        self._values()

    def forward(
        self,
        points: Tensor,
        *,
        generator: torch.Generator | None = None,
        draw: Tensor | None = None,
        **overrides: Any,
    ) -> Tensor:
        """The changes (..., N, 2) in the (y, x) direction cosines of rays that hit `points` (..., N, 2)."""
        v, batch = self._open(points, overrides)
        mirror = _pick(v.part("surface"), batch, generator, draw)
        y, x = (points.double() / mirror.radius).unbind(-1)
        require_on_mirror(y, x, mirror.radius)
        _, slope_y, slope_x = mirror.at_points(y, x).unbind(-2)
        angle = v["angle"].unsqueeze(-1)
        turn_y, turn_x, _ = reflect(angle, slope_y, slope_x)
        return torch.stack([turn_y, turn_x], -1).to(v.dtype)

    def sample(self, points: Tensor, *, generator: torch.Generator | None = None, **overrides: Any) -> Tensor:
        """Draw the surfaces of one call, for `forward(points, draw=...)` or the surface's own methods."""
        v, batch = self._open(points, overrides)
        return v.part("surface").owner_as(RoughSurface)._noise(_per_sample(batch), generator, v.device)

    def _open(self, points: Tensor, overrides: dict[str, Any]) -> tuple[Values, tuple[int, ...]]:
        if isinstance(points, Tensor) and (points.ndim < 2 or points.shape[-1] != 2):
            raise ValueError(
                f"points must be (..., N, 2), with (y, x) last, got shape {tuple(points.shape)}."
            )
        v = self._values(overrides, as_real(points, name="points"))
        return v, v.batch_shape(points.shape[:-2])


def _as_finish(value: Any) -> PSD | RoughSurface:
    if not isinstance(value, PSD | RoughSurface):
        raise TypeError(f"surface must be a PSD, such as a GaussianPSD, or a RoughSurface, got {value!r}.")
    return value


def _too_fine(v: Values, dy: float, dx: float) -> tuple[float, float]:
    """`Rings.unresolved` for the nominal values of a PSD or a RoughSurface."""
    reach = math.inf
    if isinstance(v.owner, RoughSurface):
        if "psd" not in v:
            return 0.0, 1.0
        reach, v = v.owner._reach(), v.part("psd")
    host, psd = on_host(v), v.owner_as(PSD)
    if host is None:
        return 0.0, 1.0
    return psd._cached(("fine", dy, dx, reach), host, lambda: psd._rings(host).unresolved(dy, dx, reach))


class RoughMirror(Layer):
    """Reflection from a rough mirror, unfolded: the field is multiplied by `exp(−i (4π/λ) h cosθ)`.

    A rise towards the light shortens the path, so the waves turn as the rays of `RayDeflection` do.

    Args:
        grid: The sampling across the beam.
        wavelength: In metres.
        surface: A PSD, for a mirror that fills the grid, or a round `RoughSurface`, which reflects nothing
            past its rim. Unless it is definite, each entry of the first leading dimension gets a new one.
        angle: Of incidence `θ`, in radians. The beam's footprint is stretched by `1/cosθ` along x.
    """

    def __init__(
        self, grid: Grid, wavelength: Value, surface: PSD | RoughSurface, *, angle: Value = 0.0
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        self._declare("wavelength", wavelength, WAVELENGTH)
        self._declare_part("surface", surface, _as_finish)
        self._declare("angle", angle, INCIDENCE)
        self._check_size(self._values().batch_shape())

    def forward(
        self,
        field: Tensor,
        *,
        generator: torch.Generator | None = None,
        draw: Tensor | None = None,
        **overrides: Any,
    ) -> Tensor:
        """Reflect a field (..., H, W), off new surfaces or those of a `draw` from `sample`."""
        field, v, batch = self._open(field, overrides)
        return field * self._reflectance(v, batch, generator, draw)

    def adjoint(self, field: Tensor, *, draw: Tensor | None = None, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward`, for the same `draw` or a definite surface."""
        field, v, batch = self._open(field, overrides)
        if draw is None and not self._is_definite(v):
            raise ValueError("The adjoint is that of one surface. Pass the draw= that forward was given.")
        return field * self._reflectance(v, batch, None, draw).conj()

    def sample(self, field: Tensor, *, generator: torch.Generator | None = None, **overrides: Any) -> Tensor:
        """Draw the surfaces of one call, for `forward(field, draw=...)` and `height`."""
        _, v, batch = self._open(field, overrides)
        surface = v.part("surface").owner
        if isinstance(surface, RoughSurface):
            return surface._noise(_per_sample(batch), generator, v.device)
        return RandomField(self.grid).noise(_per_sample(batch), generator, v.device)

    def height(self, draw: Tensor | None = None, **overrides: Any) -> Tensor:
        """The height (..., H, W) in metres under the beam, for a `draw` or a definite surface."""
        v = self._values(overrides, draw if isinstance(draw, Tensor) else None)
        if draw is None and not self._is_definite(v):
            raise ValueError("This mirror draws a new surface on each call. Pass a draw from sample().")
        height, coverage = self._height(v, v.batch_shape(), None, draw)
        return (height if coverage is None else height * (coverage > 0)).to(v.dtype)

    def _open(self, field: Tensor, overrides: dict[str, Any]) -> tuple[Tensor, Values, tuple[int, ...]]:
        field = as_field(field, self.grid.shape)
        v = self._values(overrides, field)
        batch = v.batch_shape(field.shape[:-2])
        self._check_size(batch)
        return field, v, batch

    def _check_size(self, batch: tuple[int, ...]) -> None:
        check_array("The reflected field", batch + self.grid.shape, "Use a smaller grid or batch")

    @staticmethod
    def _is_definite(v: Values) -> bool:
        surface = v.part("surface")
        return isinstance(surface.owner, RoughSurface) and surface.owner._is_definite(surface)

    def _reflectance(
        self, v: Values, batch: tuple[int, ...], generator: torch.Generator | None, draw: Tensor | None
    ) -> Tensor:
        def build() -> Tensor:
            height, coverage = self._height(v, batch, generator, draw)
            cycles = height * (-2 * v.plane("angle").cos() / v.plane("wavelength"))
            if "sampling" not in self._warned:
                self._check_sampling(v, cycles, coverage)
            return (
                phasor(cycles, v.dtype)
                if coverage is None
                else phasor(cycles, v.dtype) * coverage.to(v.dtype)
            )

        if generator is None and draw is None and self._is_definite(v):
            return self._cached("reflectance", v, build)
        return build()

    def _height(
        self, v: Values, batch: tuple[int, ...], generator: torch.Generator | None, draw: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The height, and the share of each sample that the mirror covers if it has a rim."""
        surface = v.part("surface")
        if isinstance(surface.owner, RoughSurface):
            mirror = _pick(surface, batch, generator, draw)
            (y, x), (dy, dx) = self.grid.coordinates(v.device), self.grid.spacing
            width = mirror.radius * v.plane("angle").cos()
            y, x = y / mirror.radius, x / width
            return mirror.on_grid(y, x), sample_disc(y, x, (dy / mirror.radius, dx / width)).coverage
        plan = RandomField(self.grid)
        draw = plan.noise(_per_sample(batch), generator, v.device) if draw is None else draw
        spectrum = self._cached("spectrum", v, lambda: self._spectrum(v, plan), ["surface", "angle"])
        return plan.field(spectrum, _checked(draw, plan.size, batch)), None

    def _spectrum(self, v: Values, plan: RandomField) -> Spectrum:
        psd, cosine, step = v.part("surface"), v.plane("angle").cos(), 1 / min(plan.lattice.extent)

        def density(fy: Tensor, fx: Tensor) -> Tensor:
            return psd.owner_as(PSD)._density(psd, fy, fx * cosine, step) * cosine

        return plan.spectrum(density, v.device, v.dtype)

    def _check_sampling(self, v: Values, cycles: Tensor, coverage: Tensor | None) -> None:
        (dy, dx), cosine = self.grid.spacing, float(np.cos(v.nominal("angle")).min())
        lost, finer = _too_fine(v.part("surface"), dy, dx / cosine) if math.isfinite(cosine) else (0.0, 1.0)
        if lost > _TOO_FINE:
            fate = "is left out" if coverage is None else "aliases"
            problem = f"{lost:.0%} of the height variance is finer than the samples and {fate}"
        elif (steep := _steepness(cycles, coverage) or self._expected_steepness(v, cycles)) > 1:
            problem, finer = f"the phase steps by up to {steep * math.pi:.3g} rad between samples", steep
        else:
            self._check_window(v)
            return
        self._warn(
            "sampling",
            f"at spacing={max(dy, dx):.3g} m, {problem}. "
            f"Use spacing={max(dy, dx) / finer / 1.05:.3g} or less.",
        )

    def _expected_steepness(self, v: Values, cycles: Tensor) -> float:
        """Three RMS phase steps in half cycles, from the PSD, where the phase itself cannot be read."""
        surface = v.part("surface")
        psd = surface.part("psd") if "psd" in surface else surface
        host = on_host(psd) if not cycles.is_cpu and isinstance(psd.owner, PSD) else None
        if host is None:
            return 0.0
        moments = host.owner_as(PSD)._rings(host).slope_moments()
        step = max(math.sqrt(float(m.max())) * d for m, d in zip(moments, self.grid.spacing, strict=False))
        return 12 * step / float(v.nominal("wavelength").min())

    def _check_window(self, v: Values) -> None:
        host = on_host(v) if isinstance(v.part("surface").owner, PSD) else None
        if host is None:
            return

        def worst_share() -> float:
            psd, plan = host.part("surface"), RandomField(self.grid)
            variance = psd.owner_as(PSD)._variance(psd)
            shares = torch.where(
                variance > 0, plan.variance(self._spectrum(host, plan)) / variance, 1.0
            ).flatten()
            return float(shares[(shares - 1).abs().argmax()])

        if abs((share := self._cached("share", host, worst_share, ["surface", "angle"])) - 1) > 0.05:
            self._warn(
                "sampling",
                f"a window of {min(self.grid.extent):.3g} m does not resolve the PSD, and carries "
                f"{share:.0%} of its variance. Use a RoughSurface, or a window at least twice as wide.",
            )


def _steepness(cycles: Tensor, coverage: Tensor | None) -> float:
    """The step between samples, in half cycles, that 0.3 % exceed, if that is over 1 and can be read."""
    phase, covered = modes.read(cycles), None if coverage is None else modes.read(coverage)
    worst = 0.0
    for axis in (-2, -1) if phase is not None else ():
        steps = 2 * np.abs(np.diff(np.asarray(phase), axis=axis))
        if covered is not None:
            steps = steps[np.broadcast_to(np.delete(covered, 0, axis) >= 1, steps.shape)]
        if np.count_nonzero(steps > 1) > 0.003 * steps.size:
            worst = max(worst, float(np.quantile(steps, 0.997)))
    return worst


class MirrorTerm(PupilTerm):
    """The path `−2 h cosθ` of one definite mirror, for `Pupil(terms=[...])`. It adds to the aberrations.

    Args:
        surface: A `RoughSurface` with a `seed` or a `draw`. The pupil is scaled to fill it.
        angle: Of incidence `θ`, in radians. The footprint then fills the mirror along x, and `cosθ` of it
            along y.
    """

    def __init__(self, surface: RoughSurface, *, angle: Value = 0.0) -> None:
        super().__init__()
        self._declare_part("surface", surface, as_surface)
        self._declare("angle", angle, INCIDENCE)
        self._values()

    def _check(self, v: Values) -> None:
        surface = v.part("surface")
        if not surface.owner_as(RoughSurface)._is_definite(surface):
            raise ValueError(
                "A pupil holds one definite mirror. Build the RoughSurface with seed=0, or a draw."
            )

    def _path(self, v: Values, y: Tensor, x: Tensor) -> Tensor:
        surface, cosine = v.part("surface"), v.plane("angle").cos()
        mirror = surface.owner_as(RoughSurface)._mirror_of(surface)
        if "sampling" not in self._warned:
            dy, dx = _step(y.squeeze(-1)), _step(x.squeeze(-2))
            squeeze = float(np.nan_to_num(np.cos(v.nominal("angle")).max(), nan=1.0))
            lost, finer = _too_fine(surface, dy * squeeze * mirror.radius, dx * mirror.radius)
            if lost > _TOO_FINE:
                samples = 2 / max(dy, dx)
                self._warn(
                    "sampling",
                    f"{lost:.0%} of the height variance is finer than {samples:.0f} samples across the pupil "
                    f"carry, and aliases. Use {math.ceil(samples * finer)} samples (a field of view "
                    f"{finer:.3g} times as wide), or end the PSD at a lower frequency and treat the rest "
                    "with harvey_shack.",
                )
        return -2 * cosine * mirror.on_grid(y * cosine, x)


def _step(axis: Tensor) -> float:
    """The widest step of even axes (..., N) in radii. Where they cannot be read, they span the pupil."""
    seen = modes.read(axis)
    if seen is None or axis.shape[-1] < 2:
        return 2 / axis.shape[-1]
    return float(f"{np.abs(seen[..., 1] - seen[..., 0]).max():.3g}")
