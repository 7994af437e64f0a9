"""Contributions to a pupil's wavefront."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.component import Component
from ..core.quantity import Quantity, count
from ..core.values import Values
from .indices import zernike_order
from .zernike import zernike_modes, zernike_stack

COEFFICIENT = Quantity(
    "m",
    at_least=-1e-2,
    at_most=1e-2,
    typical=1e-7,
    hint="Zernike coefficients are optical paths in metres: write 50e-9 for 50 nm RMS.",
)


def by_noll_index(items: Mapping[Any, Any]) -> dict[int, Any]:
    """Check and sort the keys, which JSON and command lines turn into strings."""
    checked = {count("A Noll index", int(j) if str(j).isdecimal() else j): item for j, item in items.items()}
    return {j: checked[j] for j in sorted(checked)}


@functools.lru_cache(32)
def _squared_slopes(indices: tuple[int, ...]) -> np.ndarray:
    return np.array([(n + 1) * (n * (n + 2) - m * m) for n, m in map(zernike_order, indices)])


def rms_slope(indices: Iterable[int], coefficients: np.ndarray) -> float:
    """The largest RMS slope of the series (..., J), in metres per pupil radius, less cross terms."""
    return math.sqrt(np.max(coefficients**2 @ _squared_slopes(tuple(indices))))


class PupilTerm(Component):
    """Something that adds optical path to a `Pupil`, through its `terms`: `W = Σ c Z + Σ path`, in metres.

    >>> from torchoptics import Grid
    >>> from torchoptics.pupils import Pupil
    >>> class Wedge(PupilTerm):
    ...     def path(self, v, y, x):
    ...         return 1e-7 * x
    >>> round(float(Pupil(terms=[Wedge()]).wavefront(Grid(5, 0.5), radius=1.0)[2, 3]) * 1e9)
    50
    """

    def path(self, v: Values, y: Tensor, x: Tensor) -> Tensor:
        """Metres of path (..., H, W) at `y` (..., H, 1) and `x` (..., 1, W), in pupil radii.

        The points form an even grid that may reach past the rim, where the path must stay finite.
        """
        raise NotImplementedError

    def slope(self, v: Values) -> float:
        """The nominal RMS slope of the path, in metres per pupil radius, for the choice of sizes."""
        return 0.0


class ZernikeSeries(Component):
    """Zernike coefficients: a parameter `z<j>` for each given index, or `coefficients` for Noll 1 to J."""

    def __init__(self, coefficients: Any) -> None:
        super().__init__()
        self._indices: list[int] | None = None
        if isinstance(coefficients, Mapping):
            items = by_noll_index(coefficients)
            self._indices = list(items)
            for index in self._indices:
                self.declare(f"z{index}", items[index], COEFFICIENT)
        else:
            self.declare("coefficients", coefficients, replace(COEFFICIENT, axes=1))

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] == "z" and name[1:].isdecimal() and name not in self.declared.quantities:
            raise AttributeError(
                f"This pupil has no separate mode {name}, so setting it would do nothing. Give all the "
                f"modes anew, as in pupil.zernike = {{{name[1:]}: 50e-9, ...}}."
            )
        super().__setattr__(name, value)

    def __getitem__(self, index: int) -> Any:
        """The coefficient of a Noll index, as it was given."""
        if self._indices is not None:
            return getattr(self, f"z{index}", 0.0)
        held: Any = self.coefficients
        return (held() if callable(held) else held)[..., count("A Noll index", index) - 1]

    __iter__ = None

    def holders(self, v: Values) -> dict[str, Sequence[int]]:
        """The name of each parameter, and the Noll indices whose coefficients it holds."""
        if self._indices is None:
            return {"coefficients": range(1, v.shape("coefficients")[-1] + 1)}
        return {f"z{j}": [j] for j in self._indices}

    def slope(self, v: Values) -> float:
        if self._indices is None:
            coefficients = np.atleast_1d(v.nominal("coefficients"))
            return rms_slope(range(1, coefficients.shape[-1] + 1), coefficients)
        columns = np.broadcast_arrays(*(v.nominal(f"z{j}") for j in self._indices))
        return rms_slope(self._indices, np.stack(columns, -1))

    def table(self, v: Values) -> tuple[list[int], Tensor]:
        """The Noll indices and their coefficients (..., J)."""
        if self._indices is None:
            return list(range(1, v["coefficients"].shape[-1] + 1)), v["coefficients"]
        return self._indices, torch.stack(torch.broadcast_tensors(*(v[f"z{j}"] for j in self._indices)), -1)

    def path(self, v: Values, y: Tensor, x: Tensor) -> Tensor:
        """Metres of path at any points (..., H, W) of the unit disc."""
        indices, coefficients = self.table(v)
        coefficients, shape = coefficients.to(y.dtype), np.broadcast_shapes(y.shape, x.shape)
        if len(shape) == 2 and coefficients.ndim > 1 and len(indices) * math.prod(shape) <= 2**24:
            return torch.tensordot(coefficients, zernike_stack(indices, y, x), 1)
        weights = coefficients.unsqueeze(-1).unsqueeze(-1).unbind(-3)
        path = y.new_zeros(())
        for position, mode in zernike_modes(indices, y, x):
            path = torch.addcmul(path, weights[position], mode)
        return path


def as_series(value: Any) -> ZernikeSeries | None:
    """Read the `zernike` argument."""
    if value is None or (isinstance(value, Mapping) and not value):
        return None
    if isinstance(value, int | float):
        raise ValueError(f"zernike must map Noll indices to metres, such as {{4: 50e-9}}, got {value!r}.")
    return value if isinstance(value, ZernikeSeries) else ZernikeSeries(value)
