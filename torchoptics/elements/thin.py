"""What the elements share."""

from typing import Any

from torch import Tensor

from ..core.component import Layer
from ..core.grid import Grid, as_grid
from ..core.inputs import as_field
from ..core.quantity import Quantity
from ..core.values import Values
from ..limits import check_array

CENTRE = Quantity("m", axes=1, length=2, typical=1e-4)


class Planar(Layer):
    """A layer that lies in one sampled plane."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = as_grid(grid)

    @property
    def output_grid(self) -> Grid:
        """The sampling of the result, which is `grid`."""
        return self.grid

    def check(self, v: Values) -> None:
        check_array(
            f"The {type(self).__name__}", v.batch_shape() + self.grid.shape, "Use a smaller grid or batch"
        )

    def _live_axes(self) -> list[int]:
        """The axes along which fields vary. An axis of one sample stands for a field constant along it."""
        return [i for i in (0, 1) if self.grid.shape[i] > 1]

    def _about_centre(self, v: Values) -> tuple[Tensor, Tensor]:
        """Coordinates (..., H, 1) and (..., 1, W) from `centre`; zero along an axis of one sample."""
        cy, cx = v["centre"].unsqueeze(-2).unsqueeze(-2).unbind(-1)
        (y, x), (rows, columns) = self.grid.coordinates(v.device), self.grid.shape
        return (y - cy) * (rows > 1), (x - cx) * (columns > 1)

    def _farthest(self, v: Values, axis: int) -> Any:
        """The largest distance from `centre` to a sample along an axis."""
        samples, step = self.grid.shape[axis], self.grid.spacing[axis]
        first, half = self.grid.offset[axis] - samples // 2 * step, (samples - 1) * step / 2
        return abs(v.nominal("centre")[..., axis] - first - half) + half


class ThinElement(Planar):
    """A layer that multiplies the field by its transmission, `t(y, x) · u`. A subclass defines `transmit`.

    >>> import torch
    >>> from torchoptics.extend import FRACTION
    >>> class Dimmer(ThinElement):
    ...     def __init__(self, grid, share):
    ...         super().__init__(grid)
    ...         self.declare("share", share, FRACTION)
    ...
    ...     def transmit(self, v):
    ...         return v.plane("share").sqrt()
    >>> Dimmer(Grid(1, 1e-6), 1.0)(torch.ones(1, 1), share=0.25).real.tolist()
    [[0.5]]
    """

    def forward(self, field: Tensor, **overrides: Any) -> Tensor:
        """Pass a field (..., H, W) through the element."""
        field = as_field(field, self.grid.shape)
        return field * self._weights(overrides, field)

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward`."""
        field = as_field(field, self.grid.shape)
        return field * self._weights(overrides, field).conj()

    def transmission(self, **overrides: Any) -> Tensor:
        """The complex transmission (..., H, W)."""
        return self._weights(overrides, None).clone()

    def _weights(self, overrides: dict[str, Any], field: Tensor | None) -> Tensor:
        v = self.resolve(overrides, field)
        v.batch_shape(() if field is None else field.shape[:-2])
        return self.cached("transmission", v, lambda: self.transmit(v).to(v.complex_dtype))

    def transmit(self, v: Values) -> Tensor:
        """The transmission for the values `v`, real or complex, which broadcasts against (..., H, W)."""
        raise NotImplementedError
