"""The first Rytov approximation, and its means over an ensemble."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..core import modes
from ..core.grid import Grid
from ..core.inputs import as_field
from ..core.quantity import Value, choice
from ..core.values import Values
from ..functional.carrier import with_carrier
from ..functional.filter import fourier_filter
from ..functional.numeric import abs2
from .green import RayPairs
from .media import Sliced
from .moments import Means, Moments
from .passage import OPTICS, Passage, Stretch, fft_frequencies
from .point_reversal import mean_return, reversal_points
from .profile import SCINTILLATION, beyond_weak
from .turbulent_path import Turbulence

_DARK = 1e-4  # The share of the peak intensity below which the Born term takes over.
_CHUNK = 2**19  # Weights that are made at a time.
_GRAZING = 0.1  # The least cosine that the factor 1/cos θ of the Green's function follows.


def _unit(field: Tensor) -> Tensor:
    """The peak of each field. Results scale with it, and dividing by it keeps squares within range."""
    peak = field.detach().abs().amax((-2, -1), keepdim=True)
    return torch.where(peak > torch.finfo(peak.dtype).tiny, peak, 1.0)


def _lit(clear: Tensor) -> tuple[Tensor, Tensor]:
    """A gate `g` that closes where the unscattered field `u₀` is dark, and the finite `g/u₀`."""
    intensity = abs2(clear)
    peak = intensity.amax((-2, -1), keepdim=True)
    dark = _DARK * torch.where(peak > 0, peak, 1.0)
    level = intensity / dark
    return level**2 / (1 + level**2), clear.conj_physical() / dark * (level / (1 + level**2))


class Rytov(Passage):
    """Weak scattering: `u = u₀ exp(Φ₁)` with `Φ₁ = (2k²/u₀) ∫ u₀ n₁ G₀ dV`, summed slice by slice with FFTs.

    The incident field may be a plane wave, a beam or any other. Where `u₀` is below a hundredth of its peak
    amplitude the division has no meaning, and the result passes into Born's `u₀ (1 + Φ₁)`. The arguments are
    those of `SplitStep`, less `checkpoint`; `equation` picks the Green's function `G₀`.

    >>> sheet = torch.full((1, 8, 8), 1e-3)
    >>> layer = Rytov(Grid(8, 1e-6), 1e-6, 100e-6, sheet, boundary="periodic")
    >>> round(float(layer(torch.ones(8, 8))[0, 0].angle() / (2 * math.pi)), 3)
    0.1
    """

    def forward(
        self,
        field: Tensor,
        *,
        generator: torch.Generator | None = None,
        draw: Tensor | None = None,
        **overrides: Any,
    ) -> Tensor:
        """Propagate a field (..., H, W). A random medium is the given `draw`, or new for each sample."""
        clear = as_field(field, self.grid.shape)
        v = self.resolve(overrides, clear)
        paths, (first, *stretches) = (
            self.checked_paths(v, clear.shape[:-2], generator, draw),
            self._stretches(v),
        )
        k = 2 * math.pi / v.plane("wavelength")
        unit = _unit(clear)
        clear = first(clear / unit)
        scattered = torch.zeros_like(clear)
        for j, stretch in enumerate(stretches):
            scattered = stretch(scattered + 1j * clear * (k * paths(j)).to(v.dtype))
            clear = stretch(clear)
        self._check_rim(v, field / unit, clear)
        scattered = self._oblique(v, scattered)
        gate, inverse = _lit(clear)
        exponent = scattered * inverse
        self._check_weak(v, exponent, clear)
        return self._carried(v, (clear * exponent.exp() + (1 - gate) * scattered) * unit)

    def green(self, source: Value, target: Value, *, draw: Tensor | None = None, **overrides: Any) -> Tensor:
        """`G = G₀ exp(2k² ∫ n₁ K dV)` between points (..., 3) in the order (z, y, x), which broadcast.

        The medium fills `0 < z < distance`, and the part between the two points' planes counts. The result is
        complex128, with the medium's leading dimensions and then the points'. The wavelength, the distance
        and the index are single values here. A random medium needs its `draw`.
        """
        v = self.resolve(overrides, draw if isinstance(draw, Tensor) else None)
        rays, paths = self._rays(v, source, target), self.paths(v, (), None, self._required(v, draw))
        exponent = torch.zeros_like(rays.clear).flatten()
        for j in range(len(self.places(v))):
            plane = paths(j).to(torch.complex128)
            exponent = exponent + torch.cat(
                [rays.integral(part, j, plane) for part in rays.parts(_CHUNK)], -1
            )
        return with_carrier(
            rays.clear * exponent.exp().reshape(exponent.shape[:-1] + rays.clear.shape), rays.cycles
        )

    def mean(self, field: Tensor, *, at: Any = None, order: Literal[1, 2] = 2, **overrides: Any) -> Means:
        """The mean field and the mean intensity over a random medium, in closed form and double precision.

        Args:
            field: The incident field (..., H, W).
            at: P pairs (row, column), for results (..., P). None takes every sample, for results
                (..., H, W). Each costs a pass through the volume.
            order: 1 gives the means of `forward`, `u₀ exp(Φ₁)`, which gain energy. 2 adds the mean of the
                second-order term, which restores the balance.
            overrides: Parameters for this call.
        """
        clear = as_field(field, self.grid.shape).to(torch.complex128)
        v, places = self.resolve(overrides, clear), self._indices(at).to(clear.device)
        moments, stretches, incident = self._moments(v, order), self._stretches(v), []
        batch, unit = v.batch_shape(clear.shape[:-2]), _unit(clear)
        clear = clear / unit
        for stretch in stretches:
            incident.append(clear := stretch(clear))
        room = max(1, _CHUNK // (math.prod(batch + self.grid.shape) * len(stretches)))
        forms = [
            moments.forms(self._weights(v, part, len(batch), incident, stretches))
            for part in places.split(room)
        ]
        square, power = (torch.cat(parts).movedim(0, -1) for parts in zip(*forms, strict=True))
        second = self._mean_second_born(v, moments, incident, stretches) if order == 2 else 0 * clear
        clear, gate, inverse, second = (t.flatten(-2)[..., places] for t in (clear, *_lit(clear), second))
        square, born = square * inverse**2, second * inverse
        exponent = born if order == 2 else square / 2
        mean = clear * exponent.exp() + (1 - gate) * second
        intensity = abs2(clear) * torch.exp(2 * exponent.real + power * abs2(inverse))
        intensity = intensity + (1 - gate**2) * power + 2 * (1 - gate) * (clear.conj() * second).real
        pistons = (2 * math.pi / v.plane("wavelength")) ** 2 * moments.piston.sum(-3)
        mean = self._carried(v, mean.unsqueeze(-2) * torch.exp(-pistons / 2) * unit).squeeze(-2)
        shape = self.grid.shape if at is None else places.shape
        return Means(mean.unflatten(-1, shape), (intensity * unit[..., 0] ** 2).unflatten(-1, shape))

    def mean_green(
        self, source: Value, target: Value, *, order: Literal[1, 2] = 2, **overrides: Any
    ) -> Means:
        """The means of `G` and `|G|²` over a random medium, as `green` and `mean` describe them.

        The second-order term has the real part that conserves energy. Its phase, which comes from the
        correlation between slices, is paraxial for either `equation`.
        """
        v = self.resolve(overrides)
        rays, moments = self._rays(v, source, target), self._moments(v, order)
        parts = rays.parts(_CHUNK // len(self.places(v)))
        forms = [moments.of_rays(rays, part, moments.weights(rays, part)) for part in parts]
        square, power, piston, phase = (
            (joined := torch.cat(parts).movedim(0, -1)).reshape(joined.shape[:-1] + rays.clear.shape)
            for parts in zip(*forms, strict=True)
        )
        exponent = square / 2 if order == 1 else 1j * phase - power / 2
        mean = rays.clear * torch.exp(exponent - piston / 2)
        return Means(with_carrier(mean, rays.cycles), abs2(rays.clear) * torch.exp(2 * exponent.real + power))

    def time_reversal(
        self,
        source: Value,
        mirror: Value,
        target: Value,
        *,
        amplitude: Value = 1.0,
        reflectance: Value = 1.0,
        draw: Tensor | None = None,
        **overrides: Any,
    ) -> Tensor:
        """The field `Σ G(r, m) χ(m) conj(G(m, s) Ψ₀(s))` that a conjugating mirror returns, with `green`'s G.

        Args:
            source: The points `s`, (S, 3) or one, as (z, y, x) in metres.
            mirror: The points `m`, (M, 3) or one. Space them finely enough for the phase across the mirror.
            target: The points `r`, (..., 3). The result has the medium's leading dimensions and then these.
            amplitude: `Ψ₀` (S,), which may be a complex tensor.
            reflectance: `χ` (M,), such as the area that each point stands for.
            draw: Of a random medium.
            overrides: Parameters for this call.
        """
        s, m, r, strength = reversal_points(source, mirror, target, amplitude, reflectance)
        caught = (self.green(s, m.unsqueeze(1), draw=draw, **overrides) * strength).sum(-1).conj()
        back = self.green(m, r.reshape(-1, 1, 3), draw=draw, **overrides) @ caught.unsqueeze(-1)
        return back.reshape(back.shape[:-2] + r.shape[:-1])

    def mean_time_reversal(
        self,
        source: Value,
        mirror: Value,
        target: Value,
        *,
        amplitude: Value = 1.0,
        reflectance: Value = 1.0,
        order: Literal[1, 2] = 2,
        **overrides: Any,
    ) -> Means:
        """The mean field and mean intensity of `time_reversal` over a random medium, in closed form.

        The sources and targets lie in one plane. `order` is as for `mean`. Each target costs `(M S)²` sums
        over the volume.
        """
        v = self.resolve(overrides)
        s, m, r, strength = reversal_points(source, mirror, target, amplitude, reflectance)
        if (planes := modes.read(torch.cat([s, r.reshape(-1, 3)])[:, 0])) is not None and np.ptp(planes) > 0:
            raise ValueError(
                f"The sources and targets must share one z, got {planes.min():g} to {planes.max():g} m."
            )
        outward, homeward = self._rays(v, s, m.unsqueeze(1)), self._rays(v, m, r.reshape(-1, 1, 3))
        means = mean_return(self._moments(v, order), outward, homeward, strength, order)
        return Means(*(mean.reshape(mean.shape[:-1] + r.shape[:-1]) for mean in means))

    def _rays(self, v: Values, source: Value, target: Value) -> RayPairs:
        if v.batch_shape(names=OPTICS):
            raise ValueError("A Green's function takes one wavelength, distance and medium_index at a time.")
        self._check_turbulence(v)
        self._check_medium(v)
        thick = "medium" in v and isinstance(v.part("medium").owner, Sliced)
        return RayPairs(v, self.slab(v), self.equation, source, target, self.places(v), thick)

    def _moments(self, v: Values, order: int) -> Moments:
        choice("order", order, (1, 2))
        self._check_turbulence(v)
        self._check_medium(v)
        return Moments(self.random_medium(v), self.slab(v))

    def _indices(self, at: Any) -> Tensor:
        """Flat indices."""
        if at is None:
            return torch.arange(math.prod(self.grid.shape))
        pairs = np.asarray(at)
        fits = pairs.dtype.kind in "iu" and pairs.ndim == 2 and pairs.shape[1] == 2 and len(pairs)
        if not fits or (pairs < 0).any() or (pairs >= self.grid.shape).any():
            raise ValueError(f"at must list (row, column) indices within {self.grid.shape}, got {at!r}.")
        return torch.from_numpy(np.ravel_multi_index(tuple(pairs.T), self.grid.shape))

    def _obliquity(self, v: Values, grid: Grid) -> Tensor:
        """`1/cos θ`, by which the spectrum of the Helmholtz Green's function exceeds a propagator's."""
        inside = v.plane("wavelength") / v.plane("medium_index")
        fy, fx = fft_frequencies(grid, v.device)
        return (1 - inside**2 * (fy * fy + fx * fx)).clamp(min=_GRAZING**2).rsqrt()

    def _oblique(self, v: Values, field: Tensor) -> Tensor:
        if self.equation == "parabolic":
            return field
        kernel = self.cached("obliquity", v, lambda: self._obliquity(v, self.grid).to(v.dtype), OPTICS)
        return fourier_filter(field, kernel, self.grid.shape, "periodic")

    def _weights(
        self, v: Values, places: Tensor, rank: int, incident: list[Tensor], stretches: list[Stretch]
    ) -> Tensor:
        """How each cell's path enters the scattered field at some places, (places, ..., slices, H, W)."""
        points = torch.nn.functional.one_hot(places, math.prod(self.grid.shape)).to(torch.complex128)
        back = self._oblique(v, points.view(-1, *(1,) * rank, *self.grid.shape))
        weights = []
        for field, stretch in zip(incident[-2::-1], stretches[::-1], strict=False):
            back = stretch(back)  # A stretch is its own transpose.
            weights.append(back * field * (2j * math.pi / v.plane("wavelength")))
        return torch.stack(weights[::-1], -3)

    def _mean_second_born(
        self, v: Values, moments: Moments, incident: list[Tensor], stretches: list[Stretch]
    ) -> Tensor:
        """The mean of the light that is scattered twice: at one slice, and again `lag` slices later."""
        lattice, gains = Grid(moments.period, self.grid.spacing), moments.gains.unbind(-3)
        obliquity = self._obliquity(v, lattice) if self.equation == "helmholtz" else 1.0
        kernels = []
        for lag, covariance in enumerate(moments.covariance.unbind(-3)):
            response = torch.fft.ifft2(self._hop(v, lattice, lag / len(gains)).kernel * obliquity)
            kernels.append(torch.fft.fft2(response * covariance) * (1 if lag else 0.5))
        total = torch.zeros_like(incident[0])
        for j, stretch in enumerate(stretches[1:]):
            for lag, kernel in enumerate(kernels[: j + 1]):
                once = incident[j - lag] * (gains[j] * gains[j - lag])
                total = total + fourier_filter(once, kernel, moments.period, "zero")
            total = stretch(total)
        return -((2 * math.pi / v.plane("wavelength")) ** 2) * self._oblique(v, total)

    def _check_turbulence(self, v: Values) -> bool:
        """Warn of turbulence that is not weak, and say whether the medium is turbulence."""
        medium = v.part("medium").owner if "medium" in v else None
        if isinstance(medium, Turbulence) and (
            problem := beyond_weak(v.part("medium").weakness(self.slab(v)))
        ):
            self.warn("weak", problem)
        return isinstance(medium, Turbulence)

    def _check_weak(self, v: Values, exponent: Tensor, clear: Tensor) -> None:
        """Hold any other medium to the same bound, by the log-amplitude that it has caused."""
        if self._check_turbulence(v):
            return
        weight = abs2(clear.detach())
        spread = (exponent.detach().real ** 2 * weight).sum((-2, -1)) / weight.sum((-2, -1)).clamp(min=1e-30)
        seen = modes.read(4 * spread)
        if seen is not None and seen.size and seen.max() > SCINTILLATION:
            self.warn(
                "weak",
                f"the medium gives a Rytov variance of {seen.max():.3g}, and the approximation holds only "
                f"below {SCINTILLATION:.3g}. Use SplitStep.",
            )
