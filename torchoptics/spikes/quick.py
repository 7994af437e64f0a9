"""The photon mode on a CPU when no gradient is wanted, in place on a few arrays that stay in the cache.

It serves the usual telescope: a circle less struts. The tests hold it to the general code's results.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.values import Values
from ..pupils import Circle, Difference, Spider, Strip
from .rotation import EARTH_RATE, Track

_SERIES = 5e-3  # Below this, three terms of the tangent's series are exact in double precision.


class _Bar(NamedTuple):
    """A strut along `(sin, cos)`, `offset` to the left of the axis, or twins at `offset ± apart`.

    An arm covers the forward half alone.
    """

    sin: float
    cos: float
    offset: float
    half_width: float
    arm: bool
    apart: float = 0.0


def _twinned(bars: list[_Bar]) -> list[_Bar]:
    """Join struts that differ only in offset into pairs, which cost little more than one."""
    joined: list[_Bar] = []
    for bar in bars:
        if joined and joined[-1] == bar._replace(offset=(other := joined[-1].offset)):
            joined[-1] = bar._replace(offset=(bar.offset + other) / 2, apart=abs(bar.offset - other) / 2)
        else:
            joined.append(bar)
    return joined


class Layout(NamedTuple):
    """A circle about the axis, with an obscuration unless `inner` is 0, and struts."""

    outer: float
    inner: float
    bars: list[_Bar]


def plain_layout(v: Values) -> Layout | None:
    """An aperture without batch dimensions as a `Layout`, if it is one."""
    mirror, *obstacles = v.parts("shapes") if type(v.owner) is Difference else [v]
    kinds = [type(part.owner) for part in obstacles]
    if type(mirror.owner) is not Circle or not set(kinds) <= {Circle, Strip, Spider}:
        return None
    if any(part["centre"].any() for part in (mirror, *obstacles)) or any(
        "inner_radius" in p for p in obstacles
    ):
        return None
    holes = [float(part["radius"]) for part in obstacles if type(part.owner) is Circle]
    inner = max([*holes, float(mirror["inner_radius"]) if "inner_radius" in mirror else 0.0])
    bars = []
    for part in (part for part in obstacles if type(part.owner) is not Circle):
        angle, offset, half = float(part["angle"]), float(part["offset"]), float(part["width"]) / 2
        arm = type(part.owner) is Spider
        if arm and abs(offset) + half >= inner:  # The ends of the arms are in the open.
            return None
        turns = part.owner_as(Spider)._turns() if arm else [0.0]
        bars += [_Bar(math.sin(angle + turn), math.cos(angle + turn), offset, half, arm) for turn in turns]
    return Layout(float(mirror["radius"]), inner, _twinned(bars))


def large_empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """An array from NumPy's allocator, which asks for huge pages and so is much quicker to fill."""
    return torch.from_numpy(np.empty(shape, np.float64 if dtype == torch.float64 else np.float32))


class QuickTracer:
    """Kicks chunks of up to `size` photons. What a method returns is overwritten by its next call."""

    def __init__(self, layout: Layout, heading: Track, size: int, dtype: torch.dtype) -> None:
        self.layout, self.heading = layout, [[float(c) for c in axis] for axis in heading]
        self.arrays = torch.empty(10, size, dtype=dtype, device="cpu")
        # Torch would turn a plain number into a tensor anew for each operation.
        self.number = functools.cache(functools.partial(torch.full, (), dtype=dtype, device="cpu"))

    def turn(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The sine and cosine of the aperture's angle."""
        sin, cos, tangent, square = self.arrays[:4, : len(times)]
        low, high = torch.mul(times, self.number(EARTH_RATE / 2), out=tangent).aminmax()
        if max(-float(low), float(high)) < _SERIES:
            torch.mul(tangent, tangent, out=square)
            tangent.addcmul_(square.addcmul_(square, square, value=0.4), tangent, value=1 / 3)
        else:
            tangent.tan_()
        torch.mul(tangent, tangent, out=square)
        for axis, (c0, c1, c2) in zip((sin, cos), self.heading, strict=True):
            torch.add(self.number(c0), tangent, alpha=c1, out=axis).add_(square, alpha=c2)
        scale = torch.addcmul(self.number(1e-24), sin, sin, out=square).addcmul_(cos, cos).rsqrt_()
        return sin.mul_(scale), cos.mul_(scale)

    def unturn(self, positions: Tensor, sin: Tensor, cos: Tensor) -> tuple[Tensor, Tensor]:
        """The `positions` (N, 2) on the aperture's own axes."""
        y, x, sky_y, sky_x = self.arrays[2:6, : len(positions)]
        sky_y.copy_(positions[:, 0])
        sky_x.copy_(positions[:, 1])
        torch.mul(sky_y, cos, out=y).addcmul_(sky_x, sin, value=-1)
        return y, torch.mul(sky_x, cos, out=x).addcmul_(sky_y, sin)

    def kick(
        self, y: Tensor, x: Tensor, length: Tensor, scale: float, draw: Tensor, sin: Tensor, cos: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The kick in y and x on the sky's axes, of spread `atan(scale · length/δ)`, and the weight."""
        depth, ny, nx, a, b, weight = self.arrays[4:, : len(y)]
        (outer, inner, bars), number = self.layout, self.number
        inverse = torch.addcmul(number(1e-24), y, y, out=a).addcmul_(x, x).rsqrt_()
        torch.mul(y, inverse, out=ny)
        torch.mul(x, inverse, out=nx)
        radius = inverse.reciprocal_()
        torch.sub(number(outer), radius, out=depth)
        if inner:
            depth.clamp_(max=radius.sub_(number(inner)))
        for bar in bars:
            clear = torch.add(number(-bar.offset), y, alpha=bar.cos, out=a).add_(x, alpha=-bar.sin)
            if bar.apart:
                clear.abs_().sub_(number(bar.apart))
            clear.abs_().sub_(number(bar.half_width))
            if bar.arm:  # Behind an arm the obscuration is always nearer.
                clear.add_(torch.mul(y, bar.sin, out=b).add_(x, alpha=bar.cos).clamp_(max=0), alpha=-1e9)
            nearer = torch.gt(depth, clear, out=b)
            depth.clamp_(max=clear)
            ny.lerp_(number(bar.cos), nearer)
            nx.lerp_(number(-bar.sin), nearer)
        torch.ge(depth, number(0.0), out=weight)
        ratio = torch.div(length, depth, out=a).mul_(number(scale)).clamp_(min=0)
        # Two terms of the arctangent's series are exact for all but the few photons that graze an edge.
        grazing = torch.from_numpy(np.flatnonzero(ratio.numpy() > torch.finfo(y.dtype).eps ** 0.25))
        steep = ratio[grazing].atan_()
        size = ratio.addcmul_(torch.mul(ratio, ratio, out=b), ratio, value=-1 / 3).index_copy_(
            0, grazing, steep
        )
        size.mul_(draw)
        ky = torch.mul(ny, cos, out=b).addcmul_(nx, sin).mul_(size)
        return ky, nx.mul_(cos).addcmul_(ny, sin, value=-1).mul_(size), weight
