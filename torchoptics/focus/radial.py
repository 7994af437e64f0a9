"""The sampling of radial profiles, and their spreading over a plane."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.values import Values
from ..functional.numeric import add_up, broadcast, on_device
from ..functional.zoom import Axis

PANEL = 32
"""The most nodes in one Gauss-Legendre panel."""
PANEL_PHASE = 80.0
"""The radians of phase that a full panel integrates to about 1e-8."""
PROFILE_STEP = 0.25
"""The radians of its fastest wave between the samples of a profile, for an error of about 1e-7."""

_REACH = 3
_TAPS = np.arange(-_REACH, _REACH + 1.0)
_LAGRANGE = np.array(
    [np.poly(others := np.delete(_TAPS, i)) / np.prod(tap - others) for i, tap in enumerate(_TAPS)]
)


def real_product(left: Tensor, right: Tensor) -> Tensor:
    """A complex matrix times a real one, without the products of zeros."""
    return torch.complex(*(torch.cat([left.real, left.imag], -2) @ right).chunk(2, -2))


class FocalPoints(NamedTuple):
    """The y and x `axes` of a field, from the emitter, and a host estimate of their farthest `reach`."""

    axes: tuple[Axis, Axis]
    reach: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.axes[0].length, self.axes[1].length

    @property
    def moved(self) -> bool:
        """Whether tensors place the points, so that what is made for them cannot be cached."""
        return any(isinstance(axis.centre, Tensor) for axis in self.axes)

    @property
    def mirrored(self) -> bool:
        """Whether the points are known to be symmetric about index `length // 2`."""
        return all(isinstance(axis.centre, float) and axis.centre == 0 for axis in self.axes)


def unfold(values: Tensor, pixels: Tensor | None, shape: tuple[int, int]) -> Tensor:
    """Planes (..., H, W) from `values` (..., U) and the place of each pixel among them, or from flat ones."""
    if pixels is not None:
        values = values.gather(-1, pixels.expand(*values.shape[:-1], -1))
    return values.unflatten(-1, shape)


class Radii(NamedTuple):
    """Interpolates functions of the radius to a set of points. Make it with `plan_radii`.

    Each point takes the polynomial through the seven samples about the nearest. Samples run on through the
    axis, so there the polynomial has the function's parity and every derivative in x and y is right.

    Attributes:
        samples: The radii at which the functions are wanted.
        nearest, weights: The first sample (..., 1, U) of each radius, and the weights of its seven.
        pixels: Which of the U radii each point has, or None if each has its own.
        shape: The rows and columns of the points.
        turns: `exp(imφ)` (..., 1, H, W) for m = 1, 2, ...
    """

    samples: Tensor
    nearest: Tensor
    weights: tuple[Tensor, ...]
    pixels: Tensor | None
    shape: tuple[int, int]
    turns: tuple[Tensor, ...]

    def distinct(self, profile: Tensor) -> Tensor:
        """From (..., Z, samples) to (..., Z, U)."""
        leading = broadcast(profile.shape[:-1], self.nearest.shape[:-1])
        profile, index = profile.expand(*leading, -1), self.nearest.expand(*leading, -1)
        total = profile.gather(-1, index) * self.weights[0]
        for tap, weight in enumerate(self.weights[1:], 1):
            total = torch.addcmul(total, profile[..., tap:].gather(-1, index), weight)
        return total

    def harmonics(self, profiles: dict[int, Tensor]) -> Tensor:
        """`Σ f_m(r) exp(imφ)` at the points, (..., Z, H, W)."""

        def term(m: int, profile: Tensor) -> Tensor:
            plane = unfold(self.distinct(profile), self.pixels, self.shape)
            return (
                plane * (self.turns[m - 1] if m > 0 else self.turns[-m - 1].conj_physical()) if m else plane
            )

        return add_up(term(*item) for item in profiles.items())


def _radius(y: Tensor, x: Tensor) -> Tensor:
    return (y * y + 1e-10 + x * x).sqrt()  # Never zero, which changes values by 1e-11.


def plan_radii(v: Values, points: FocalPoints, steps: int, top: int, extent: float | None = None) -> Radii:
    """Cover `extent`, or else all the points, in `steps` steps, for harmonics up to `top`.

    Points beyond take the last value.
    """

    def build() -> Radii:
        rows, columns = (axis.positions(v.device) for axis in points.axes)
        y, x = rows.unsqueeze(-1), columns.unsqueeze(-2)
        if extent is None:
            step = (y.detach().abs().max().hypot(x.detach().abs().max()) / steps).clamp(min=1e-18)
        else:
            step = y.new_full((), extent / steps)
        y, x, pixels, turns = y / step, x / step, None, []
        if top:
            turns = [torch.complex(*((c / _radius(y, x)).to(v.dtype).unsqueeze(-3) for c in (x, y)))]
            turns = list(itertools.accumulate(turns * top, torch.mul))
        if points.mirrored:  # Most radii then occur eight times.
            squares, pixels = (on_device(part, v.device) for part in _distinct_squares(points))
            radius = (squares / step**2 + 1e-10).sqrt()
        else:
            radius = _radius(y, x).flatten(-2)
        radius = radius.unsqueeze(-2).clamp(max=steps + 0.25)
        nearest = radius.detach().round()
        offset = (radius - nearest).to(v.dtype)
        powers = list(itertools.accumulate([torch.ones_like(offset)] + [offset] * (2 * _REACH), torch.mul))
        weights = torch.tensordot(on_device(_LAGRANGE, v.device).to(v.dtype), torch.stack(powers[::-1]), 1)
        samples = torch.arange(-_REACH, steps + _REACH + 1, dtype=torch.float64, device=v.device) * step
        return Radii(samples, nearest.long(), weights.unbind(), pixels, points.shape, tuple(turns))

    return build() if points.moved else v.owner.cached((points.axes, steps, top, extent), v, build, uses=())


def _distinct_squares(points: FocalPoints) -> tuple[np.ndarray, np.ndarray]:
    """The different squared radii of mirrored points, and the place among them of each point in turn."""
    rows, columns = (np.abs(np.arange(n) - n // 2) for n in points.shape)
    y, x = (np.arange(axis.length // 2 + 1) * float(axis.step) for axis in points.axes)
    squares, places = np.unique(y[:, None] ** 2 + x**2, return_inverse=True)
    return squares, places.reshape(len(y), len(x))[rows][:, columns].ravel()
