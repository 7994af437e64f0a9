"""What the propagators share."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.component import Layer
from ..core.grid import Grid, as_grid
from ..core.inputs import as_field
from ..core.quantity import DISTANCE, INDEX, WAVELENGTH, Value
from ..core.values import Values
from ..functional.filter import LinearMap
from ..functional.numeric import on_device
from ..functional.tracing import peek, traced, transforming
from .first_field import check_beam, look_once
from .geometry import Light, PlanePair
from .operators import Carrier, Chain, Multiply, Sum, for_repeated_use
from .routes import Builder, Route, prepare

# How far values that the host cannot read may be from those it last saw, as factors.
_DISTANCE_DRIFT = 2.0
_WAVELENGTH_DRIFT = 1.25
# Stands in for a wavelength that has never had a value, as in a layer built from simulated tensors.
_UNKNOWN_WAVELENGTH = 5e-7


def nominal_light(v: Values, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The wavelength in the medium and the distance as the host knows them, broadcast together."""
    read = v.exact if exact else v.nominal
    wavelength, distance = np.broadcast_arrays(read("wavelength") / read("medium_index"), read("distance"))
    return wavelength, distance


def _share(builder: Builder, light: Light, member: Tensor, wavelength: float, distance: float) -> LinearMap:
    """A route for its members of a batch, and zero for the others, which take values that suit it."""
    safe = light.wavelength.where(member, wavelength), light.distance.where(member, distance)
    return Chain((builder(Light(*safe, light.dtype)), Multiply(member)))


class Propagator(Layer):
    """A linear map from a field on `grid` to the field on `output_grid`, `distance` further on."""

    wavelength: Any
    distance: Any
    medium_index: Any

    def __init__(
        self, grid: Grid, wavelength: Value, distance: Value, output_grid: Grid | None, medium_index: Value
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        self.output_grid = self.grid if output_grid is None else as_grid(output_grid, "output_grid")
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("distance", distance, DISTANCE)
        self.declare("medium_index", medium_index, INDEX)

    def forward(self, field: Tensor, **overrides: Any) -> Tensor:
        """Propagate a field (..., H, W) on `grid` to `output_grid`."""
        field = as_field(field, self.grid.shape)
        operator = self._operator(field, overrides)
        look_once(self, field, lambda seen: self._check_field(seen, self.resolve(overrides, field)))
        return operator(field)

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward` to a field on `output_grid`."""
        field = as_field(field, self.output_grid.shape)
        return self._operator(field, overrides).adjoint(field)

    def _operator(self, field: Tensor, overrides: dict[str, Any]) -> LinearMap:
        plain = (
            not overrides and type(self.wavelength) is type(self.distance) is type(self.medium_index) is float
        )
        if plain and not (traced() or self.declared.readings.waiting):
            # Numbers change only with the revision, and checking them again would slow a small field.
            key = self.declared.revision, field.device, field.dtype, torch.is_inference_mode_enabled()
            entry = self.declared.cache.get(key) or self.declared.cache.put(
                key, for_repeated_use(self._resolved(field, overrides), self.grid.shape)
            )
            return entry[0]
        return self._resolved(field, overrides)

    def _resolved(self, field: Tensor, overrides: dict[str, Any]) -> LinearMap:
        v = self.resolve(overrides, field)
        v.batch_shape(field.shape[:-2])
        return self.cached("operator", v, lambda: self._build(v))

    def _build(self, v: Values) -> LinearMap:
        planes = self._planes()
        builder = self._prepare(v, planes)
        self._check_sampling(planes, *nominal_light(v))
        light = Light(v.plane("wavelength") / v.plane("medium_index"), v.plane("distance"), v.dtype)
        if not any(map(v.varies, self.declared.quantities)):
            return builder(light)
        return Chain((builder(light), Carrier(light.carrier)))

    def _planes(self) -> PlanePair:
        return PlanePair(self.grid, self.output_grid)

    def _prepare(self, v: Values, planes: PlanePair) -> Builder:
        """Settle sizes and refuse oversized ones. End `__init__` with a call, so that it fails at once."""
        raise NotImplementedError

    def _check_sampling(self, planes: PlanePair, wavelength: np.ndarray, distance: np.ndarray) -> None:
        """Warn where the method is not valid."""

    def _check_field(self, field: np.ndarray, v: Values) -> None:
        """Warn where the method is not valid for this light."""
        if getattr(self, "boundary", "zero") == "zero":
            check_beam(self, field)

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

    def _route(self, planes: PlanePair, wavelength: float, distance: float) -> Route:
        raise NotImplementedError

    def _prepare(self, v: Values, planes: PlanePair) -> Builder:
        # Between grids of one spacing, two routes cover all distances. Other plans need to know the values.
        covered = planes.same_spacing and self._always_valid == "plane_waves"
        exact = not covered or any(name in v.overrides for name in ("wavelength", "medium_index"))
        batch, (wavelength, distance) = v.batch_shape(), nominal_light(v, exact)
        frozen = torch.compiler.is_exporting() or torch.jit.is_tracing()  # These plan for the present values.
        followed = v.overrides if frozen else self.declared.quantities
        if any(v.host(name) is None for name in followed):
            members = peek(v["distance"], whole_batch=True) if transforming() else None
            return self._prepare_unseen(planes, wavelength, distance if members is None else members, batch)
        lights = np.stack([wavelength.ravel(), distance.ravel()], -1)
        chosen = [self._route(planes, *light) for light in lights.tolist()]
        groups = {route: np.array([r == route for r in chosen]) for route in dict.fromkeys(chosen)}
        builders = {route: prepare(route, planes, lights[group], batch) for route, group in groups.items()}
        if len(builders) == 1:
            return builders[chosen[0]]

        def operator(light: Light) -> LinearMap:
            terms = []
            for route, group in groups.items():
                member = on_device(group.reshape(*batch, 1, 1), light.device)
                terms.append(_share(builders[route], light, member, *lights[group][0].tolist()))
            return Sum(tuple(terms))

        return operator

    def _prepare_unseen(
        self, planes: PlanePair, wavelength: np.ndarray, distance: np.ndarray, batch: tuple[int, ...]
    ) -> Builder:
        """Routes for ranges about the values last seen, with NaN for any that have left them."""
        wavelength, distance = np.nan_to_num(wavelength, nan=_UNKNOWN_WAVELENGTH), np.nan_to_num(distance)
        colours = wavelength.min() / _WAVELENGTH_DRIFT, wavelength.max() * _WAVELENGTH_DRIFT
        stretches = self._stretches(planes, colours, abs(distance))

        def plan(route: Route, nearest: float, farthest: float) -> Builder:
            ends = [z for z in (nearest, farthest, -nearest, -farthest) if math.isfinite(z)]
            return prepare(route, planes, np.array(list(itertools.product(colours, ends))), batch)

        builders = [plan(*stretch) for stretch in stretches]

        def guarded(light: Light) -> LinearMap:
            w, z = light.wavelength, light.distance.abs()
            inside = (w >= colours[0]) & (w <= colours[1]) & (z >= stretches[0][1]) & (z < stretches[-1][2])
            terms = (
                _share(builder, light, (z >= nearest) & (z < farthest), colours[0], nearest)
                for builder, (_, nearest, farthest) in zip(builders, stretches, strict=True)
            )
            whole = builders[0](light) if len(builders) == 1 else Sum(tuple(terms))
            return Chain((whole, Multiply(inside.to(light.dtype).where(inside, math.nan))))

        return guarded

    def _stretches(
        self, planes: PlanePair, colours: tuple[float, float], distance: np.ndarray
    ) -> list[tuple[Route, float, float]]:
        """Routes, each with its nearest and farthest distance: for all distances if two cheap ones do."""
        sampled = float(planes.sampled_distance(colours[0]))
        if not planes.live:
            return [(self._always_valid, 0.0, math.inf)]

        def common_route(distances: Iterable[float]) -> Route:
            routes = {self._route(planes, *light) for light in itertools.product(colours, distances)}
            if self._always_valid in routes:
                return self._always_valid
            return next(r for r in ("series", "convolution", "fresnel", "fraunhofer") if r in routes)

        if planes.same_spacing and self._always_valid == "plane_waves":
            return [("plane_waves", 0.0, sampled), ("convolution", sampled, math.inf)]
        if self._always_valid == "paraxial_plane_waves" and common_route([2 * sampled]) == "fresnel":
            return [("paraxial_plane_waves", 0.0, sampled), ("fresnel", sampled, math.inf)]
        nearest, farthest = distance.min() / _DISTANCE_DRIFT, distance.max() * _DISTANCE_DRIFT * (1 + 1e-9)
        if nearest < sampled:
            return [(self._always_valid, 0.0, max(farthest, sampled))]
        return [(common_route([nearest, farthest]), nearest, farthest)]
