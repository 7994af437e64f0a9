"""A rough mirror as a phase screen."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.component import Layer
from ..core.draws import checked_draw, fresh_batch
from ..core.grid import Grid, as_grid
from ..core.inputs import as_field
from ..core.quantity import WAVELENGTH, Value
from ..core.random_field import RandomField, Spectrum
from ..core.values import Values
from ..functional.numeric import phasor
from ..limits import check_array
from ..pupils.disc import sample_disc
from .resolution import TOO_FINE, cut_halo, steepness, too_fine
from .scatter import INCIDENCE
from .spectrum import PSD
from .surface import RoughSurface


def _as_finish(value: Any) -> PSD | RoughSurface:
    if not isinstance(value, PSD | RoughSurface):
        raise TypeError(f"surface must be a PSD, such as a GaussianPSD, or a RoughSurface, got {value!r}.")
    return value


class RoughMirror(Layer):
    """Reflection from a rough mirror, unfolded: the field is multiplied by `exp(−i (4π/λ) h cosθ)`.

    A rise towards the light shortens the path, so the waves turn as the rays of `RayDeflection` do.

    Args:
        grid: The sampling across the beam.
        wavelength: In metres.
        surface: A PSD, for a mirror that fills the grid, or a round `RoughSurface`, which reflects nothing
            past its rim. Unless it is definite, each sample gets a new one, which its colours share.
        incidence: The angle of incidence `θ`, in radians. The footprint is stretched by `1/cosθ` along x.

    >>> raised = RoughSurface(None, radius=0.1, figure={1: 50e-9})
    >>> round(float(RoughMirror(Grid(8, 1e-3), 400e-9, raised)(torch.ones(8, 8))[4, 4].angle()), 3)
    -1.571
    """

    def __init__(
        self, grid: Grid, wavelength: Value, surface: PSD | RoughSurface, *, incidence: Value = 0.0
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare_part("surface", surface, _as_finish)
        self.declare("incidence", incidence, INCIDENCE)
        self._check_size(self.resolve().batch_shape())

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
        return field * self._reflectance(v, batch, None, draw).conj_physical()

    def sample(self, field: Tensor, *, generator: torch.Generator | None = None, **overrides: Any) -> Tensor:
        """Draw the surfaces of one call, for `forward(field, draw=...)` and `height`."""
        _, v, batch = self._open(field, overrides)
        if isinstance(v.part("surface").owner, RoughSurface):
            return v.part("surface").new_draw(v, batch, generator)
        return RandomField(self.grid).noise(fresh_batch(v, batch), generator, v.device)

    def height(self, draw: Tensor | None = None, **overrides: Any) -> Tensor:
        """The height (..., H, W) in metres under the beam, for a `draw` or a definite surface."""
        v = self.resolve(overrides, draw if isinstance(draw, Tensor) else None)
        if draw is None and not self._is_definite(v):
            raise ValueError("This mirror draws a new surface on each call. Pass a draw from sample().")
        height, coverage = self._height(v, (), None, draw)
        return (height if coverage is None else height * (coverage > 0)).to(v.dtype)

    def _open(self, field: Tensor, overrides: dict[str, Any]) -> tuple[Tensor, Values, tuple[int, ...]]:
        field = as_field(field, self.grid.shape)
        v = self.resolve(overrides, field)
        batch = v.batch_shape(field.shape[:-2])
        self._check_size(batch)
        return field, v, batch

    def _check_size(self, batch: tuple[int, ...]) -> None:
        check_array("The reflected field", batch + self.grid.shape, "Use a smaller grid or batch")

    @staticmethod
    def _is_definite(v: Values) -> bool:
        surface = v.part("surface")
        return isinstance(surface.owner, RoughSurface) and surface.is_definite()

    def _reflectance(
        self, v: Values, batch: tuple[int, ...], generator: torch.Generator | None, draw: Tensor | None
    ) -> Tensor:
        def build() -> Tensor:
            height, coverage = self._height(v, batch, generator, draw)
            cycles = height * (-2 * v.plane("incidence").cos() / v.plane("wavelength"))
            if "sampling" not in self.declared.warned:
                self._check_sampling(v, cycles, coverage)
            return phasor(cycles, v.dtype, None if coverage is None else coverage.to(v.dtype))

        if draw is None and self._is_definite(v):
            return self.cached("reflectance", v, build)
        return build()

    def _height(
        self, v: Values, batch: tuple[int, ...], generator: torch.Generator | None, draw: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The height, and the share of each sample that the mirror covers if it has a rim."""
        surface = v.part("surface")
        if isinstance(surface.owner, RoughSurface):
            mirror = surface.pick(v, batch, generator, draw)
            (y, x), (dy, dx) = self.grid.coordinates(v.device), self.grid.spacing
            width = mirror.radius * v.plane("incidence").cos()
            y, x = y / mirror.radius, x / width
            return mirror.on_grid(y, x), sample_disc(y, x, (dy / mirror.radius, dx / width)).coverage
        plan = RandomField(self.grid)
        if draw is None:
            draw = plan.noise(fresh_batch(v, batch), generator, v.device)
        else:
            draw = checked_draw(draw, [plan.size], v, batch)
        spectrum = self.cached("spectrum", v, lambda: self._spectrum(v, plan), ["surface", "incidence"])
        return plan.field(spectrum, draw), None

    def _spectrum(self, v: Values, plan: RandomField) -> Spectrum:
        psd, cosine, step = v.part("surface"), v.plane("incidence").cos(), 1 / min(plan.lattice.extent)

        def density(fy: Tensor, fx: Tensor) -> Tensor:
            return psd.density_at(fy, fx * cosine, step) * cosine

        return plan.spectrum(density, v.device, v.dtype)

    def _check_sampling(self, v: Values, cycles: Tensor, coverage: Tensor | None) -> None:
        (dy, dx), cosine = self.grid.spacing, float(np.cos(v.nominal("incidence")).min())
        lost, finer = too_fine(v.part("surface"), dy, dx / cosine) if math.isfinite(cosine) else (0.0, 1.0)
        if lost > TOO_FINE:
            fate = "is left out" if coverage is None else "aliases"
            problem = f"{lost:.0%} of the height variance is finer than the samples and {fate}"
        elif (steep := steepness(cycles, coverage) or self._expected_steepness(v, cycles)) > 1:
            problem, finer = f"the phase steps by up to {steep * math.pi:.3g} rad between samples", steep
        else:
            self._check_window(v)
            if coverage is not None and (problem := cut_halo(v.part("surface"), dy, dx / cosine)):
                self.warn("sampling", problem)
            return
        self.warn(
            "sampling",
            f"at spacing={max(dy, dx):.3g} m, {problem}. "
            f"Use spacing={max(dy, dx) / finer / 1.05:.3g} or less.",
        )

    def _expected_steepness(self, v: Values, cycles: Tensor) -> float:
        """Three RMS phase steps in half cycles, from the PSD, where the phase itself cannot be read."""
        surface = v.part("surface")
        psd = surface.part("psd") if "psd" in surface else surface
        host = psd.on_host() if not cycles.is_cpu and isinstance(psd.owner, PSD) else None
        if host is None:
            return 0.0
        moments = host.polar_table().slope_moments()
        step = max(math.sqrt(float(m.max())) * d for m, d in zip(moments, self.grid.spacing, strict=False))
        return 12 * step / float(v.nominal("wavelength").min())

    def _check_window(self, v: Values) -> None:
        host = v.on_host() if isinstance(v.part("surface").owner, PSD) else None
        if host is None:
            return

        def worst_share() -> float:
            psd, plan = host.part("surface"), RandomField(self.grid)
            variance = psd.mean_square()
            shares = torch.where(
                variance > 0, plan.variance(self._spectrum(host, plan)) / variance, 1.0
            ).flatten()
            return float(shares[(shares - 1).abs().argmax()])

        if abs((share := self.cached("share", host, worst_share, ["surface", "incidence"])) - 1) > 0.05:
            self.warn(
                "sampling",
                f"a window of {min(self.grid.extent):.3g} m does not resolve the PSD, and carries "
                f"{share:.0%} of its variance. Use a RoughSurface, or a window at least twice as wide.",
            )
