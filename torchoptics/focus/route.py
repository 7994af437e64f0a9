"""What the two ways from a pupil to its focal field share."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..core.bessel import bessel_table
from ..functional.numeric import abs2, add_up
from ..limits import check_array
from .known import largest
from .objective import PupilRings, System
from .polarization import Harmonics
from .radial import FocalPoints, real_product, unfold

FIX = "Use a smaller grid, batch, defocus or aberration"
_PIECE = 2**18  # Samples worked on at once on a CPU, so that they stay in its cache.


def summed_intensity(fields: Iterable[Tensor]) -> Tensor:
    """The intensity of mutually incoherent fields."""
    return add_up(map(abs2, fields))


class Route:
    """A planned transform of one system to one set of points."""

    rings: PupilRings
    _samples: int

    def __init__(self, system: System, points: FocalPoints) -> None:
        self.system, self.points, self.dtype = system, points, system.v.dtype
        self.lateral = largest(system.bandwidth.guess) * points.reach

    def _fields(self, planes: slice) -> Iterator[Tensor]:
        """The field (..., Z, H, W) of each channel."""
        raise NotImplementedError

    def _sample_rings(self, nodes: int, with_zernike: bool, radii: int) -> int:
        """Set `rings`, and return the highest harmonic."""
        system, self._ring_nodes, self._with_zernike = self.system, nodes, with_zernike
        count = nodes * (system.edges.shape[-1] - 1)
        check_array("The sampled pupil", (*system.planes, max(count, radii)), FIX)
        check_array("The Bessel table", (*system.bandwidth.guess.shape, count, radii), FIX, itemsize=32)
        self.rings = system.kept(("rings", nodes), lambda lens: lens.rings(nodes))
        return max(abs(m) for channel in self.rings.channels for m, _ in channel)

    @functools.cached_property
    def _waves(self) -> tuple[Tensor, Tensor | None]:
        """The weighted wave (..., Z, n) on each ring, and the part of its size that is decay."""
        wave, fading = self.system.wave(self.rings.rho, self._with_zernike)
        size = self.rings.size.unsqueeze(-2)
        return wave * (size if fading is None else size * fading.to(self.dtype)), fading

    def _table(self, top: int, arguments: Tensor) -> tuple[Tensor, ...]:
        """`J_m(ρ · arguments)` of shape (..., n, R) for each order up to `top`."""
        shape = np.broadcast_shapes((*self.rings.rho.shape, 1), tuple(arguments.shape))
        check_array("The Bessel table", (top + 1, *shape), FIX, itemsize=8)
        return bessel_table(top, self.rings.rho.unsqueeze(-1) * arguments).to(self.dtype).unbind()

    def _hankel(self, table: tuple[Tensor, ...], planes: slice) -> Iterator[Harmonics]:
        """The radial profiles of each channel in the focus."""
        wave = self._waves[0][..., planes, :]
        for channel in self.rings.channels:
            yield {m: real_product(wave * f.unsqueeze(-2), table[abs(m)]) for m, f in channel}

    def _in_pieces(self, compute: Callable[[slice], Tensor], dim: int = -3) -> Tensor:
        if not self.rings.size.is_cpu:
            return compute(slice(None))
        *batch, planes, _ = self._waves[0].shape
        step = max(1, _PIECE // (self._samples * math.prod(batch)))
        step = math.ceil(planes / max(1, round(planes / step)))  # No small piece is left over.
        pieces = [compute(slice(start, start + step)) for start in range(0, planes, step)]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim)

    def intensity(self) -> Tensor:
        """(..., Z, H, W)."""
        return unfold(*self.folded_intensity(), self.points.shape)

    def folded_intensity(self) -> tuple[Tensor, Tensor | None]:
        """The intensity (..., Z, U) and the pixels' places in it, for `unfold`."""
        return self._in_pieces(lambda planes: summed_intensity(self._fields(planes))).flatten(-2), None

    def field(self) -> Tensor:
        """(..., channels, Z, H, W), without the carrier."""
        return self._in_pieces(lambda planes: torch.stack(torch.broadcast_tensors(*self._fields(planes)), -4))

    def unmasked_power(self) -> Tensor:
        """The integral (..., Z) of the intensity over each whole plane in m², before any amplitude mask."""
        power, fading = self.rings.power.unsqueeze(-2), self._waves[1]
        return (power if fading is None else power * fading**2).sum(-1)

    def power(self) -> Tensor:
        """That integral behind the mask."""
        return self.unmasked_power()

    def _choose(self, samples: int | None, wanted: int, least: float) -> int:
        if samples is not None and samples < least:
            self.system.v.owner.warn(
                "samples",
                f"pupil_samples={samples} cannot carry this defocus, aberration and field of view. Use "
                f"pupil_samples={wanted}, or leave it out to have it chosen.",
            )
        return samples or wanted
