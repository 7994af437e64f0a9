"""What the parts of an adaptive system share."""

from typing import Any

from torch import Tensor

from ..core.grid import Grid, as_grid, pair
from ..core.inputs import as_real
from ..core.quantity import LENGTH, count, number


def plane_grid(grid: Any) -> Grid:
    """Return `grid` if it samples both axes."""
    if min(as_grid(grid).shape) < 2:
        raise ValueError(f"grid must have at least two rows and two columns, got the shape {grid.shape}.")
    return grid


def beam_diameter(grid: Grid, diameter: float | None) -> float:
    """The diameter of the pupil, which by default spans the grid."""
    width = min(grid.extent)
    if diameter is not None and number("diameter", diameter, LENGTH) > width * (1 + 1e-6):
        raise ValueError(f"diameter={diameter:g} m is wider than the grid's {width:g} m. Use a wider grid.")
    return width if diameter is None else float(diameter)


def counts(name: str, value: Any, at_least: int = 1) -> tuple[int, int]:
    """Read a whole number, or a (y, x) pair of them."""
    rows, columns = pair(name, value)
    return count(name, rows, at_least), count(name, columns, at_least)


def frames(image: Any, reference: Any, grid: Grid) -> tuple[Tensor, Tensor | None]:
    """A sensor's image and its optional reference, checked and in one precision."""
    image = as_real(image, grid.shape, "image")
    return image, None if reference is None else as_real(reference, grid.shape, "reference").to(image)
