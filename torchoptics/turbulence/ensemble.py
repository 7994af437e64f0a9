"""What a random medium provides: its draws, and the statistics that closed forms need."""

import torch
from torch import Tensor

from ..core.values import Values
from .media import Slab, Sliced


class RandomMedium(Sliced):
    """A Gaussian medium. The optical paths of slices j and l have the covariance
    `gain[j] gain[l] (covariance[|j − l|](dy, dx) + piston δ(j, l))`.
    """

    slices: int

    def slice_count(self, v: Values) -> int:
        return self.slices

    def noise_shape(self, v: Values, slab: Slab) -> tuple[int, int]:
        raise NotImplementedError

    def gains(self, v: Values, slab: Slab) -> Tensor:
        """(..., slices, 1, 1)."""
        raise NotImplementedError

    def _covariance(self, v: Values, slab: Slab, dy: Tensor, dx: Tensor) -> Tensor:
        """(..., lags, P, Q), without the piston, at `dy` (..., P, 1) and `dx` (..., 1, Q)."""
        raise NotImplementedError

    def piston(self, v: Values, slab: Slab) -> Tensor:
        """(..., 1, 1)."""
        return slab.distance.new_zeros(())

    def on_lattice(self, v: Values, slab: Slab) -> Tensor:
        """`_covariance` on the slab's lattice, in FFT order."""
        return self._covariance(v, slab, *slab.separations())

    def _column(self, v: Values, slab: Slab, dy: Tensor, dx: Tensor) -> Tensor:
        """The covariance (..., P, Q) per slice of a long column: that of slices that act independently."""
        covariance = self._covariance(v, slab, dy, dx)
        lag = torch.arange(covariance.shape[-3], dtype=torch.float64, device=v.device).view(-1, 1, 1)
        return (covariance * (1 + lag.sign()) * (1 - lag / self.slices)).sum(-3)

    def converging_structure(self, v: Values, slab: Slab, dy: Tensor, dx: Tensor) -> Tensor:
        """The mean squared path difference of two rays that start (dy, dx) apart and meet at the far end."""
        total = slab.distance.new_zeros(())
        zero = self._column(v, slab, *[slab.distance.new_zeros((1, 1))] * 2)
        for gain, position in zip(self.gains(v, slab).unbind(-3), self.places(v), strict=True):
            total = total + 2 * gain**2 * (
                zero - self._column(v, slab, dy * (1 - position), dx * (1 - position))
            )
        return total

    def ray_variance(self, v: Values, slab: Slab) -> Tensor:
        """The variance (..., 1, 1) of the optical path along one ray."""
        each = self._column(v, slab, *[slab.distance.new_zeros((1, 1))] * 2) + self.piston(v, slab)
        return each * (self.gains(v, slab) ** 2).sum(-3)
