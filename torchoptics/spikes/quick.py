"""The photon mode on a CPU when no gradient is wanted, in place on a few arrays that stay in the cache.

The usual telescope, a `Layout`, is worked out directly, and any other aperture is looked up in an
`EdgeMap`. The tests hold both to the general code's results.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..core.values import Values
from .edge_map import Find, map_edges
from .layout import numbers, plain_layout
from .rotation import EARTH_RATE, Track

_SERIES = 5e-3  # Below this, three terms of the tangent's series are exact in double precision.
_MAPPED_FROM = 2**18  # The photons from which a table of edges pays for itself.


class QuickTracer:
    """Kicks `photons` in chunks of up to `size`. What a method returns is overwritten by its next call."""

    def __init__(self, aperture: Values, find: Find, heading: Track, photons: int, size: int) -> None:
        self.heading = Track(*((float(a), float(b), float(c)) for a, b, c in heading))
        self.arrays = torch.empty(17, min(photons, size), dtype=aperture.dtype, device="cpu")
        self.number = numbers(aperture.dtype)
        self.find: Callable[..., tuple[Tensor, ...]]
        if (layout := plain_layout(aperture)) is not None:
            terms = [complex(cos, sin) * layout.heading for sin, cos in zip(*self.heading, strict=True)]
            self.heading = Track(*zip(*((term.imag, term.real) for term in terms), strict=True))
            self.find = layout.find
        elif photons >= _MAPPED_FROM and math.isfinite(radius := aperture.reach()):
            build = functools.partial(map_edges, find, radius, aperture.dtype)
            self.find = functools.partial(aperture.owner.cached("map", aperture, build).look_up, find=find)
        else:
            self.find = lambda y, x, arrays: tuple(map(Tensor.copy_, arrays, find(y, x)))

    def turn(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The sine and cosine of the aperture's angle."""
        sin, cos, tangent, square = self.arrays[:4, : len(times)]
        low, high = map(float, times.aminmax())
        if parabolas := self._parabolas(low, high):
            since = torch.sub(times, low, out=tangent) if low else times
            for axis, (c0, c1, c2) in zip((sin, cos), parabolas, strict=True):
                torch.add(since.new_full((), c1), since, alpha=c2, out=axis)
                torch.addcmul(since.new_full((), c0), axis, since, out=axis)
            return sin, cos
        torch.mul(times, self.number(EARTH_RATE / 2), out=tangent)
        if max(-low, high) * EARTH_RATE / 2 < _SERIES:
            torch.mul(tangent, tangent, out=square)
            tangent.addcmul_(square.addcmul_(square, square, value=0.4), tangent, value=1 / 3)
        else:
            tangent.tan_()
        torch.mul(tangent, tangent, out=square)
        for axis, (c0, c1, c2) in zip((sin, cos), self.heading, strict=True):
            torch.add(self.number(c0), tangent, alpha=c1, out=axis).add_(square, alpha=c2)
        scale = torch.addcmul(self.number(1e-24), sin, sin, out=square).addcmul_(cos, cos).rsqrt_()
        return sin.mul_(scale), cos.mul_(scale)

    def _parabolas(self, low: float, high: float) -> list[list[float]] | None:
        """The sine and cosine as polynomials in the time since `low`, if those are exact to round-off."""
        if (span := high - low) * EARTH_RATE / 2 > _SERIES:
            return None

        def heading(share: float) -> complex:
            sin, cos = self.heading.at(math.tan((low + share * span) * EARTH_RATE / 2))
            return complex(cos, sin) / math.hypot(cos, sin, 1e-12)

        start, quarter, middle, late, end = (heading(i / 4) for i in range(5))
        slope, bend = 4 * middle - 3 * start - end, 2 * (start + end) - 4 * middle
        error = max(abs(start + s * (slope + s * bend) - z) for s, z in ((0.25, quarter), (0.75, late)))
        if error > torch.finfo(self.arrays.dtype).eps / 2:
            return None
        terms = (start, slope / span, bend / span**2) if span > 1e-9 else (start, 0j, 0j)
        return [[c.imag for c in terms], [c.real for c in terms]]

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
        (depth, ny, nx), number = self.find(y, x, arrays=self.arrays[4:, : len(y)]), self.number
        a, b, weight = self.arrays[7:10, : len(y)]
        torch.ge(depth, number(0.0), out=weight)
        ratio = torch.addcdiv(number(0.0), length, depth, value=scale, out=a).clamp_(min=0)
        # Two terms of the arctangent's series are exact for all but the few photons that graze an edge.
        grazing = torch.from_numpy(np.flatnonzero(ratio.numpy() > torch.finfo(y.dtype).eps ** 0.25))
        steep = ratio[grazing].atan_()
        size = ratio.addcmul_(torch.mul(ratio, ratio, out=b), ratio, value=-1 / 3)
        size.index_copy_(0, grazing, steep).mul_(draw)
        ky = torch.mul(ny, cos, out=b).addcmul_(nx, sin).mul_(size)
        return ky, nx.mul_(cos).addcmul_(ny, sin, value=-1).mul_(size), weight
