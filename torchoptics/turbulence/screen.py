"""A thin sheet of turbulence."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import modes, random
from ..core.component import Layer
from ..core.draws import Count, aligned, as_batch, ends_in, fresh_batch, wrong_draw
from ..core.grid import Grid, as_grid
from ..core.inputs import as_field, checked
from ..core.quantity import WAVELENGTH, Quantity, Value
from ..core.random_field import RandomField
from ..core.values import Values
from ..functional import tracing
from ..functional.numeric import phasor
from .flow import frozen_flow
from .quantities import INNER_SCALE, OUTER_SCALE, R0
from .von_karman import SCALES, STRUCTURE, unit_psd, unit_spectrum

_STATISTICS = ("r0", *SCALES)
_SCATTER = 2.0  # The factor within which a screen's own steps are taken to tell of the layer's r0.


def coarse_spacing(grid: Grid, r0: float) -> str:
    """What to tell the user if a field with this `r0` would alias on the grid; else nothing."""
    if not max(grid.spacing) > r0 / 2 * (1 + 1e-9):
        return ""
    return (
        f"r0 is {r0:.3g} m at this wavelength, so the phase jumps too far between samples "
        f"{max(grid.spacing):g} m apart. Use a spacing of {r0 / 2:.3g} m or less."
    )


class PhaseScreen(Layer):
    """Kolmogorov or von Kármán turbulence in one plane: `PSD = 0.0229 r0^(−5/3) (f² + L0⁻²)^(−11/6)`.

    A `draw` has either of two forms. Screens from `sample` or `flow` are fixed air: an optical path, stated
    as its phase at the reference wavelength. White noise from `sample_noise` fixes the luck only, and is
    coloured with the `r0` and the scales of each call. The mean phase, or piston, is arbitrary.

    Args:
        grid: The sampling.
        r0: Fried's parameter at the reference wavelength, in metres.
        wavelength: Of the light, in metres.
        outer_scale: `L0` in metres; infinite for Kolmogorov turbulence.
        inner_scale: `l0` in metres. It damps the PSD by `exp(−(2π f l0 / 5.92)²)`.
        reference_wavelength: Where `r0` and the screens are stated. It defaults to `wavelength` as given
            here, and stays there when the light changes.

    >>> screen = PhaseScreen(Grid(64, 0.02), r0=0.1, wavelength=500e-9, outer_scale=25.0)
    >>> air = screen.sample(4)
    >>> torch.allclose(screen.phase(air, wavelength=1e-6), air / 2)
    True
    """

    def __init__(
        self,
        grid: Grid,
        r0: Value,
        wavelength: Value,
        *,
        outer_scale: Value = math.inf,
        inner_scale: Value = 0.0,
        reference_wavelength: Value | None = None,
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        self.declare("r0", r0, R0)
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("outer_scale", outer_scale, OUTER_SCALE)
        self.declare("inner_scale", inner_scale, INNER_SCALE)
        if reference_wavelength is None:
            colours = np.unique(self.declared.nominal.get("wavelength", []))
            if len(colours) != 1:
                raise ValueError(
                    "With several wavelengths, say at which one r0 holds: reference_wavelength=500e-9."
                )
            reference_wavelength = float(colours[0])
        self.declare("reference_wavelength", reference_wavelength, WAVELENGTH)
        self.resolve().batch_shape()
        self._plan()

    def forward(
        self,
        field: Tensor,
        *,
        generator: torch.Generator | None = None,
        draw: Tensor | None = None,
        **overrides: Any,
    ) -> Tensor:
        """Pass a field (..., H, W) through a `draw`, or through new air for each sample."""
        field = as_field(field, self.grid.shape)
        return field * self._transmission(field, generator, draw, overrides)

    def adjoint(self, field: Tensor, *, draw: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward` for one `draw`, which undoes it."""
        if draw is None:
            raise wrong_draw(draw, self.grid.shape)
        field = as_field(field, self.grid.shape)
        return field * self._transmission(field, None, draw, overrides).conj_physical()

    def sample(
        self, samples: Count = None, *, generator: torch.Generator | None = None, **overrides: Any
    ) -> Tensor:
        """Screens (samples, H, W) in radians at the reference wavelength. They are differentiable."""
        v = self._reference_values(overrides)
        batch = as_batch(samples) or v.batch_shape(names=_STATISTICS)
        rank = len(v.batch_shape(names=_STATISTICS))
        batch = batch + (1,) * (rank - 1) if len(batch) == 1 else batch
        v.batch_shape(batch, _STATISTICS)
        return self._colour(v, self._plan().noise(batch, generator, v.device))

    def sample_noise(self, samples: Count = None, *, generator: torch.Generator | None = None) -> Tensor:
        """The white noise (samples, K) that `sample` would colour, given the same generator state."""
        v = self.resolve()
        return self._plan().noise(as_batch(samples), generator, v.device, v.dtype)

    def phase(self, draw: Tensor, **overrides: Any) -> Tensor:
        """The phase (..., H, W) in radians that a draw gives to light of `wavelength`."""
        v, screens = self._screens(draw, overrides)
        return screens * (v.plane("reference_wavelength") / v.plane("wavelength")).to(v.dtype)

    def optical_path(self, draw: Tensor, **overrides: Any) -> Tensor:
        """The optical path (..., H, W) of a draw in metres, which is the same for all light."""
        v, screens = self._screens(draw, overrides | {"wavelength": 1e-6})
        return screens * (v.plane("reference_wavelength") / (2 * math.pi)).to(v.dtype)

    def flow(
        self,
        times: Value,
        wind: Value,
        samples: int | None = None,
        *,
        generator: torch.Generator | None = None,
        **overrides: Any,
    ) -> Tensor:
        """Frames (samples, ..., T, H, W) of frozen air that blows past, in the units of `sample`.

        The air has no period. It depends on the generator's state and not on `times`, so a long film can be
        made in parts. Each frame has zero mean. This method waits for an accelerator.

        Args:
            times: T instants in seconds, in any order.
            wind: The velocity (y, x) in m/s, or one for each sample. Steps need not be whole samples.
            samples: The number of independent films, or None for one without that dimension.
            generator: The source of the air.
            overrides: Parameters for this call. Their dimensions, if any, come after the samples.
        """
        v, batch = self._reference_values(overrides), as_batch(samples)
        instants = checked("times", times, Quantity("s", axes=1)).to(v.device)
        velocity = checked("wind", wind, Quantity("m/s", axes=1, length=2)).to(v.device)
        if instants.ndim != 1 or len(batch) > 1 or velocity.shape[:-1] not in ((), batch):
            raise ValueError(
                f"flow takes times of shape (T,), a count of samples, and a wind of shape (2,) or (samples, "
                f"2); got {tuple(instants.shape)}, {samples!r} and {tuple(velocity.shape)}."
            )
        films = math.prod(batch)
        seeds = (random.uniform((films, 3), generator, v.device, torch.float64) * 2**24).long()
        shifts = -instants[:, None] * velocity.expand(films, 2)[:, None]
        outer, inner, r0 = torch.broadcast_tensors(*(v.plane(name) for name in (*SCALES, "r0")))
        frames = frozen_flow(self.grid, unit_psd(outer, inner), seeds, shifts, v.dtype)
        frames = frames * (r0 ** (-5 / 6)).unsqueeze(-1).to(v.dtype)
        return frames if batch else frames[0]

    def _plan(self) -> RandomField:
        return RandomField(self.grid, fold=True, piston=False)

    def _reference_values(self, overrides: dict[str, Any]) -> Values:
        if "wavelength" in overrides:
            raise TypeError(
                "Screens are stated at the reference wavelength, so that they serve any light. For their "
                "phase at another, use phase(screens, wavelength=...)."
            )
        return self.resolve(overrides)

    def _colour(self, v: Values, noise: Tensor) -> Tensor:
        plan = self._plan()
        screens = plan.field(unit_spectrum(v, plan, v.dtype), noise)
        strength = (v.plane("r0") ** (-5 / 6)).to(v.dtype)
        plain = strength.ndim == 2 and not v.any_varies() and not tracing.traced(screens)
        return screens.mul_(strength) if plain else screens * strength  # Fresh memory is slow.

    def _screens(
        self, draw: Tensor, overrides: dict[str, Any], field: Tensor | None = None
    ) -> tuple[Values, Tensor]:
        """The values of a call, and a draw of either form as screens."""
        size, leading = self._plan().size, () if field is None else field.shape[:-2]
        if not ends_in(draw, (size,)) and not ends_in(draw, self.grid.shape):
            raise wrong_draw(draw, self.grid.shape, (size,))
        v = self.resolve(overrides, draw if field is None else field)
        if draw.shape[-1] == size:
            return v, self._colour(v, aligned(draw, 1, v, leading))
        if ignored := [name for name in _STATISTICS if name in overrides]:
            raise ValueError(
                f"{ignored[0]} cannot change screens that have been made. Give it to sample(), or use a draw "
                "from sample_noise()."
            )
        return v, aligned(draw, 2, v, leading).to(v.device, v.dtype)

    def _transmission(
        self, field: Tensor, generator: torch.Generator | None, draw: Tensor | None, overrides: dict[str, Any]
    ) -> Tensor:
        if draw is None:
            v = self.resolve(overrides, field)
            noise = self._plan().noise(fresh_batch(v, field.shape[:-2]), generator, v.device, v.dtype)
            screens = self._colour(v, noise)
        else:
            v, screens = self._screens(draw, overrides, field)
        cycles = screens * (v.plane("reference_wavelength") / v.plane("wavelength") / math.tau).to(v.dtype)
        if "r0" not in self.declared.warned:
            self._check_spacing(v, cycles if ends_in(draw, self.grid.shape) else None)
        return phasor(cycles, v.dtype)

    def _check_spacing(self, v: Values, cycles: Tensor | None) -> None:
        """Screens that were made elsewhere may have any `r0`, so their own `cycles` tell it if they can."""
        ratio = v.nominal("wavelength") / v.nominal("reference_wavelength")
        r0 = float(np.min(v.nominal("r0") * ratio**1.2))
        if cycles is not None and cycles.numel() and (seen := modes.read(cycles)) is not None:
            strengths = [
                np.square(math.tau * np.diff(seen, axis=axis)).mean((-2, -1)).max() / step ** (5 / 3)
                for axis, step in zip((-2, -1), self.grid.spacing, strict=True)
                if seen.shape[axis] > 1
            ]
            own = (max([1e-30, *map(float, strengths)]) / STRUCTURE) ** -0.6
            r0 = r0 if r0 / _SCATTER < own < r0 * _SCATTER else own
        if problem := coarse_spacing(self.grid, r0):
            self.warn("r0", problem)
