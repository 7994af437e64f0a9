"""The ray deflection function."""

from typing import Any

import torch
from torch import Tensor

from ..core.component import Layer
from ..core.inputs import as_real
from ..core.quantity import Value
from ..core.values import Values
from .rays import in_radii, reflect
from .scatter import INCIDENCE
from .surface import RoughSurface, as_surface


class RayDeflection(Layer):
    """How far a mirror's slopes turn rays from the specular direction, by reflection about the true normal.

    At normal incidence and small slopes this is `−2∇h`.

    Args:
        surface: The mirror. Unless it is definite, each entry of the first leading dimension gets a new one.
        incidence: The angle of incidence, in radians. The rays travel towards +x.

    >>> tilted = RoughSurface(None, radius=0.1, figure={2: 5e-6})  # A slope of 1e-4 along x.
    >>> round(float(RayDeflection(tilted)(torch.zeros(1, 2))[0, 1]), 8)
    -0.0002
    """

    def __init__(self, surface: RoughSurface, *, incidence: Value = 0.0) -> None:
        super().__init__()
        self.declare_part("surface", surface, as_surface)
        self.declare("incidence", incidence, INCIDENCE)
        self.resolve()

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
        mirror = v.part("surface").pick(v, batch, generator, draw)
        _, slope_y, slope_x = mirror.at_points(*in_radii(points, mirror.radius)).unbind(-2)
        turn_y, turn_x, _ = reflect(v["incidence"].unsqueeze(-1), slope_y, slope_x)
        return torch.stack([turn_y, turn_x], -1).to(v.dtype)

    def sample(self, points: Tensor, *, generator: torch.Generator | None = None, **overrides: Any) -> Tensor:
        """Draw the surfaces of one call, for `forward(points, draw=...)` or the surface's own methods."""
        v, batch = self._open(points, overrides)
        return v.part("surface").new_draw(v, batch, generator)

    def _open(self, points: Tensor, overrides: dict[str, Any]) -> tuple[Values, tuple[int, ...]]:
        if isinstance(points, Tensor) and (points.ndim < 2 or points.shape[-1] != 2):
            raise ValueError(
                f"points must be (..., N, 2), with (y, x) last, got shape {tuple(points.shape)}."
            )
        v = self.resolve(overrides, as_real(points, name="points"))
        return v, v.batch_shape(points.shape[:-2])
