"""Axes, units and the checks that all pictures share."""

import math
from typing import Any

import numpy as np
import torch

from .. import units
from ..core.extras import require
from ..core.grid import Grid, as_grid
from ..core.quantity import choice

Axes = Any
"""A Matplotlib `Axes`."""

# Each runs from its smallest unit to its largest.
_LENGTHS = {"nm": units.nm, "µm": units.um, "mm": units.mm, "m": 1.0}
_ANGLES = {"mas": 1e-3 * units.arcsec, "arcsec": units.arcsec, "deg": units.deg}
UNITS = _LENGTHS | _ANGLES | {"um": units.um, "rad": 1.0, "pupil radii": 1.0, "pixels": 1.0}


def unit_for(span: float, unit: str | None = None, angular: bool = False) -> tuple[str, float]:
    """The unit asked for, or the largest in which `span` is still 2 or more; and its size in SI."""
    if unit is None:
        options = _ANGLES if angular else _LENGTHS
        fitting = [name for name, size in options.items() if span >= 2 * size]
        unit = fitting[-1] if fitting else next(iter(options))
    return unit, UNITS[choice("unit", unit, UNITS)]


def new_axes(count: int) -> list[Axes]:
    pyplot = require("matplotlib.pyplot", "plot")
    return list(
        pyplot.subplots(1, count, figsize=(4.6 * count, 3.8), layout="constrained", squeeze=False)[1][0]
    )


def one_plane(values: Any, grid: Grid, colour: bool = False) -> np.ndarray:
    """(H, W), or (H, W, 3) from three channels if `colour` allows it."""
    tensor = torch.as_tensor(values).detach().cpu()
    planes = math.prod(tensor.shape[:-2])
    if tensor.shape[-2:] != as_grid(grid).shape:
        raise ValueError(
            f"The data has shape {tuple(tensor.shape)}, but must end in the grid's {grid.shape}."
        )
    if planes != 1 and not (colour and planes == 3):
        raise ValueError(
            f"A picture shows one plane, but the data has shape {tuple(tensor.shape)}. Index it."
        )
    array = tensor.to(torch.complex128 if tensor.is_complex() else torch.float64).numpy(force=True)
    return array.reshape(grid.shape) if planes == 1 else np.moveaxis(array.reshape(3, *grid.shape), 0, -1)


def show(axes: Axes, array: np.ndarray, grid: Grid, unit: str | None, title: str, **style: Any) -> Any:
    """Draw an array with row 0 at the top, each sample centred on its coordinates."""
    unit, size = unit_for(max(grid.extent), unit)
    (top, bottom), (left, right) = (
        ((float(c.min()) - step / 2) / size, (float(c.max()) + step / 2) / size)
        for c, step in zip(grid.coordinates(), grid.spacing, strict=True)
    )
    aspect = "equal" if max(grid.extent) < 10 * min(grid.extent) else "auto"
    picture = axes.imshow(array, origin="upper", extent=(left, right, bottom, top), aspect=aspect, **style)
    axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", title=title)
    return picture


def add_bar(axes: Axes, picture: Any, label: str) -> Any:
    return axes.figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.05, 1)), label=label)
