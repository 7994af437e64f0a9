"""What the propagators share."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import modes
from ..core.component import Layer
from ..core.grid import Grid, as_grid
from ..core.inputs import as_field
from ..core.quantity import DISTANCE, INDEX, WAVELENGTH, Value
from ..core.values import Values
from .operators import Carrier, Chain, Multiply, Operator, Sum
from .planes import Light, Planes
from .routes import Builder, Route, prepare

# How far values that the host cannot read may be from those it last saw, as factors.
_DISTANCE_DRIFT = 2.0
_WAVELENGTH_DRIFT = 1.25


def nominal_light(v: Values) -> tuple[np.ndarray, np.ndarray]:
    """The wavelength in the medium and the distance as the host knows them, broadcast together."""
    wavelength, distance = v.nominal("wavelength") / v.nominal("medium_index"), v.nominal("distance")
    wavelength, distance = np.broadcast_arrays(wavelength, distance)
    return wavelength, distance


class Propagator(Layer):
    """A linear map from a field on `grid` to the field on `output_grid`, `distance` further on."""

    def __init__(
        self, grid: Grid, wavelength: Value, distance: Value, output_grid: Grid | None, medium_index: Value
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        self.output_grid = self.grid if output_grid is None else as_grid(output_grid, "output_grid")
        self._declare("wavelength", wavelength, WAVELENGTH)
        self._declare("distance", distance, DISTANCE)
        self._declare("medium_index", medium_index, INDEX)

    def forward(self, field: Tensor, **overrides: Any) -> Tensor:
        """Propagate a field (..., H, W) on `grid` to `output_grid`."""
        field = as_field(field, self.grid.shape)
        return self._operator(field, overrides)(field)

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward` to a field on `output_grid`."""
        field = as_field(field, self.output_grid.shape)
        return self._operator(field, overrides).adjoint(field)

    def _operator(self, field: Tensor, overrides: dict[str, Any]) -> Operator:
        plain = not overrides and all(type(getattr(self, name)) is float for name in self._quantities)
        if plain and not (modes.faking() or modes.transforming()):
            # Numbers change only with the revision, and checking them again would slow a small field.
            key = self._revision, field.device, field.dtype, torch.is_inference_mode_enabled()
            return self._cache.get(key, lambda: self._build(self._values(like=field)))
        v = self._values(overrides, field)
        v.batch_shape(field.shape[:-2])
        return self._cached("operator", v, lambda: self._build(v))

    def _build(self, v: Values) -> Operator:
        planes = self._planes()
        builder = self._prepare(v, planes)
        self._check_sampling(planes, *nominal_light(v))
        light = Light(v.plane("wavelength") / v.plane("medium_index"), v.plane("distance"), v.dtype)
        if not any(map(v.varies, self._quantities)):
            return builder(light)
        return Chain((builder(light), Carrier(light.carrier)))

    def _planes(self) -> Planes:
        return Planes(self.grid, self.output_grid)

    def _prepare(self, v: Values, planes: Planes) -> Builder:
        """Settle sizes and refuse oversized ones. End `__init__` with a call, so that it fails at once."""
        raise NotImplementedError

    def _check_sampling(self, planes: Planes, wavelength: np.ndarray, distance: np.ndarray) -> None:
        """Warn where the method is not valid."""

    def _refuse_contact(self, v: Values) -> None:
        distance = v.host("distance")
        if distance is not None and not distance.all():
            raise ValueError(
                f"distance=0 is impossible for {type(self).__name__}, whose kernel divides by it. "
                "FreeSpace takes any distance."
            )


class RoutedPropagator(Propagator):
    """A propagator that takes its own route for each wavelength and distance of a batch."""

    _always_valid: Route = "plane_waves"

    def _route(self, planes: Planes, wavelength: float, distance: float) -> Route:
        raise NotImplementedError

    def _prepare(self, v: Values, planes: Planes) -> Builder:
        batch, (wavelength, distance) = v.batch_shape(), nominal_light(v)
        if any(v.host(name) is None for name in self._quantities):
            return self._prepare_unseen(planes, wavelength, distance, batch)
        lights = np.stack([wavelength.ravel(), distance.ravel()], -1)
        chosen = [self._route(planes, *light) for light in lights.tolist()]
        groups = {route: np.array([r == route for r in chosen]) for route in dict.fromkeys(chosen)}
        builders = {route: prepare(route, planes, lights[group], batch) for route, group in groups.items()}
        if len(builders) == 1:
            return builders[chosen[0]]

        def share(light: Light, route: Route) -> Operator:
            """The route for its members, and zero for the others, which take a member's values."""
            member = torch.tensor(groups[route].reshape(*batch, 1, 1)).to(light.device, non_blocking=True)
            w, z = lights[groups[route]][0].tolist()
            safe = Light(light.wavelength.where(member, w), light.distance.where(member, z), light.dtype)
            return Chain((builders[route](safe), Multiply(member)))

        return lambda light: Sum(tuple(share(light, route) for route in builders))

    def _prepare_unseen(
        self, planes: Planes, wavelength: np.ndarray, distance: np.ndarray, batch: tuple[int, ...]
    ) -> Builder:
        """One route for a range about the values last seen, with NaN for any that have left the range."""
        shortest, longest = wavelength.min() / _WAVELENGTH_DRIFT, wavelength.max() * _WAVELENGTH_DRIFT
        nearest, farthest = abs(distance).min() / _DISTANCE_DRIFT, abs(distance).max() * _DISTANCE_DRIFT
        sampled = float(planes.sampled_distance(shortest))
        if nearest < sampled < math.inf:
            farthest = max(farthest, sampled)
        corners = list(itertools.product((shortest, longest), (nearest, farthest, -nearest, -farthest)))
        routes = {self._route(planes, *corner) for corner in corners} if nearest >= sampled else set()
        route = self._always_valid
        if routes and self._always_valid not in routes:
            route = next(r for r in ("series", "convolution", "fresnel", "fraunhofer") if r in routes)
        elif nearest < sampled:
            nearest, farthest = 0.0, farthest if planes.live else math.inf
            corners.append((shortest, 0.0))
        builder = prepare(route, planes, np.array(corners), batch)

        def guarded(light: Light) -> Operator:
            w, z = light.wavelength, light.distance.abs()
            inside = (w >= shortest) & (w <= longest) & (z >= nearest) & (z <= farthest)
            return Chain((builder(light), Multiply(inside.to(light.dtype).where(inside, math.nan))))

        return guarded
