"""The way from a round pupil to its focal field, and the choice between the two ways."""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..functional.numeric import lift_round_off
from .cartesian import Cartesian
from .known import largest
from .objective import System
from .radial import PROFILE_STEP, FocalPoints, Radii, plan_radii
from .route import Route, summed_intensity
from .spread import aberration_spread, ring_count


class Spherical(Route):
    """Hankel transforms of the pupil's few harmonics, for a pupil of rotational symmetry."""

    def __init__(self, system: System, points: FocalPoints, samples: int | None = None) -> None:
        super().__init__(system, points)
        thrown = largest(system.bandwidth.guess) * aberration_spread(system)
        wanted = ring_count(system, self.lateral + thrown)
        # An intensity has twice the field's bandwidth, but is weak near that limit.
        finer = 1.5 if self.dtype == torch.float64 else 1.0
        steps = 16 * math.ceil(finer * self.lateral / PROFILE_STEP / 16 + 1)
        self._steps, self._samples = steps, math.prod(points.shape) // (8 if points.mirrored else 1) + 1
        self._top = self._sample_rings(self._choose(samples, wanted, 0.75 * wanted), True, steps)

    def _plan(self, turns: int) -> tuple[Radii, tuple[Tensor, ...]]:
        """The interpolation to the points, and the Bessel functions at its samples."""
        system = self.system
        radii = plan_radii(system.v, self.points, self._steps, turns)
        arguments = system.bandwidth.value[..., None, None] * radii.samples
        if self.points.moved:
            return radii, self._table(self._top, arguments)
        tag = "table", self._ring_nodes, self.points.axes, self._steps
        return radii, system.kept(tag, lambda _: self._table(self._top, arguments))

    @functools.cached_property
    def _with_turns(self) -> tuple[Radii, tuple[Tensor, ...]]:
        return self._plan(self._top)

    def _fields(self, planes: slice) -> Iterator[Tensor]:
        radii, table = self._with_turns
        for profiles in self._hankel(table, planes):
            yield radii.harmonics({m: f * 1j ** (abs(m) % 4) for m, f in profiles.items()})

    def folded_intensity(self) -> tuple[Tensor, Tensor | None]:
        if any(len(channel) > 1 for channel in self.rings.channels):
            return super().folded_intensity()
        # With one harmonic in each channel, the intensity is itself a function of the radius.
        radii, table = self._plan(0)

        def intensity(planes: slice) -> Tensor:
            profiles = (f for channel in self._hankel(table, planes) for f in channel.values())
            return lift_round_off(radii.distinct(summed_intensity(profiles)))

        return self._in_pieces(intensity, -2), radii.pixels


def plan(system: System, points: FocalPoints, method: str = "auto", samples: int | None = None) -> Route:
    """The route that `method` names; for "auto", the spherical one wherever it is right."""
    spherical = method == "spherical" or (method == "auto" and system.asymmetry() is None)
    return (Spherical if spherical else Cartesian)(system, points, samples)
