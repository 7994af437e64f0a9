"""The density of rays around a focus, and the body that it fills."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core import modes
from ..core.grid import Grid, as_grid
from ..core.inputs import checked
from ..core.quantity import DISTANCE, LENGTH, POSITIVE, WAVELENGTH, Value, choice, number
from ..functional.imaging import convolve
from ..functional.numeric import lift_round_off
from ..functional.padding import middle
from ..limits import check_array, warn
from ..pupils.disc import sample_disc
from .arrays import bracket
from .rays import Rays
from .scatter import harvey_shack
from .spectrum import PSD, open_psd


class FocalBody(NamedTuple):
    """The imperfect focal body: its voxels `mask` (..., Z, H, W), and its `volume` (...) in m³.

    >>> density = torch.nn.functional.pad(torch.ones(3, 3, 3), (1,) * 6)
    >>> float(focal_body(density, Grid(5, 0.5), z=[0, 1, 2, 3, 4]).volume)
    6.75
    """

    mask: Tensor
    volume: Tensor


def _planes(z: Value, device: torch.device) -> Tensor:
    planes = checked("z", z, DISTANCE).to(device, non_blocking=device.type != "cpu")
    if planes.ndim > 1:
        raise ValueError(f"z must be a number or a list of planes, got shape {tuple(planes.shape)}.")
    return planes


def _bin(points: Tensor, grid: Grid) -> Tensor:
    """Share points (..., N, 2) among their four nearest samples. A border catches those that miss."""
    (rows, down), (columns, right) = (
        bracket((c - offset) / step + (n // 2 + 1), n + 2)
        for c, offset, step, n in zip(points.unbind(-1), grid.offset, grid.spacing, grid.shape, strict=True)
    )
    height, width = (n + 2 for n in grid.shape)
    counts = points.new_zeros((*points.shape[:-2], height * width))
    for i, row_share in enumerate((1 - down, down)):
        for j, column_share in enumerate((1 - right, right)):
            counts = counts.scatter_add(-1, (rows + i) * width + columns + j, row_share * column_share)
    return counts.unflatten(-1, (height, width)).narrow(-2, 1, height - 2).narrow(-1, 1, width - 2)


@modes.eager
def focal_density(rays: Rays, grid: Grid, z: Value = 0.0) -> Tensor:
    """The share of the rays that crosses unit area, in 1/m² and float64: (..., Z, H, W), or (..., H, W).

    Each ray is shared among its four nearest samples, so the density is differentiable. Rays that miss the
    grid are not counted.

    Args:
        rays: From `trace_paraboloid`.
        grid: The sampling of each plane.
        z: A list of planes or a single one, in metres beyond the ideal focus.
    """
    if not isinstance(rays, Rays):
        raise TypeError(f"rays must be the result of trace_paraboloid, got {type(rays).__name__}.")
    planes, (*batch, total, _) = _planes(z, rays.origin.device), rays.origin.shape
    check_array("The focal density", (*batch, planes.numel(), *as_grid(grid).shape), "Use fewer samples")
    counts = torch.stack([_bin(rays.at(plane), grid) for plane in planes.reshape(-1).unbind()], -3)
    return (counts if planes.ndim else counts.squeeze(-3)) / (total * grid.cell_area)


@modes.eager
def harvey_shack_density(
    psd: PSD, radius: float, focal_length: float, grid: Grid, z: Value = 0.0, *, wavelength: Value
) -> Tensor:
    """The mean `focal_density` that scatter theory predicts, in the same units and shape.

    Each point of the mirror sends its light towards the focus, spread in angle by the BRDF of `harvey_shack`.
    So each plane holds the halo and the specular spot, blurred by the disc in which it cuts the cone of rays.

    Args:
        psd: The spectrum of the surface.
        radius, focal_length: Of the mirror, in metres. The model is paraxial, and warns beyond f/2.
        grid, z: As for `focal_density`.
        wavelength: In metres.
    """
    focus = number("focal_length", focal_length, LENGTH)
    if (opening := number("radius", radius, LENGTH) / focus) > 0.25:
        warn(
            f"harvey_shack_density: the mirror is f/{0.5 / opening:.2g}, and this holds from f/2. Trace rays."
        )
    v, finish = open_psd(psd, wavelength=(wavelength, WAVELENGTH))
    planes = _planes(z, v.device)
    cones = (planes.abs().reshape(-1, 1, 1) * opening).clamp(min=min(as_grid(grid).spacing) / 4)
    margins = [math.ceil(float(cones.detach().max()) / step) + 1 for step in grid.spacing]
    window = Grid([2 * m + 1 for m in margins], grid.spacing)
    wide = Grid([n + 2 * m for n, m in zip(grid.shape, margins, strict=True)], grid.spacing, grid.offset)
    check_array(
        "The focal density", (*v.batch_shape(), len(cones), *wide.shape), "Use fewer or nearer planes", 32
    )

    (y, x), (dy, dx) = wide.coordinates(v.device), grid.spacing
    thirds = itertools.product((0, -1 / 3, 1 / 3), repeat=2)  # Nine points in each sample, the middle first.
    rows, columns = (torch.stack(c) for c in zip(*((y + i * dy, x + j * dx) for i, j in thirds), strict=True))
    halos = harvey_shack(psd, rows / focus, columns / focus, wavelength=wavelength) / focus**2
    halo = halos.mean(-3)
    doubt = modes.read((halos.select(-3, 0) - halo).sum((-2, -1)).abs() * grid.cell_area)
    if doubt is not None and doubt.max() > 0.1:
        warn(f"harvey_shack_density: samples of {max(dy, dx):g} m miss the halo. Use a third of that.")
    strehl = torch.exp(-((4 * math.pi / v["wavelength"]) ** 2) * finish.mean_square())[..., None, None]
    spot = halo + strehl * _bin(halo.new_zeros(1, 2), wide) / grid.cell_area
    y, x = window.coordinates(v.device)
    discs = sample_disc(y / cones, x / cones, (dy / cones, dx / cones)).coverage
    density = middle(convolve(spot.unsqueeze(-3), discs / discs.sum((-2, -1), keepdim=True)), grid.shape)
    return lift_round_off(density if planes.ndim else density.squeeze(-3))


@modes.eager
def focal_body(
    density: Tensor, grid: Grid, z: Value, *, threshold: float = 0.5, relative: bool = True
) -> FocalBody:
    """Where a `focal_density` (..., Z, H, W) reaches a threshold, and the volume of that region.

    Args:
        density, grid, z: The density and its sampling. Each plane reaches half-way to its neighbours.
        threshold: A share of the highest density in the volume or, if not `relative`, a density in 1/m².
        relative: Which of the two.
    """
    if not isinstance(density, Tensor):
        raise TypeError(f"density must be a tensor from focal_density, got {type(density).__name__}.")
    planes = _planes(z, density.device).reshape(-1)
    if density.shape[-3:] != (wanted := (len(planes), *as_grid(grid).shape)):
        raise ValueError(f"density has shape {tuple(density.shape)}, but z and the grid make it {wanted}.")
    steps = modes.read(planes.diff())
    if len(planes) < 3 or (steps is not None and not ((steps > 0).all() or (steps < 0).all())):
        raise ValueError(f"z must be three or more planes in order, got {planes.tolist()}.")
    level: Tensor | float = number("threshold", threshold, POSITIVE)
    if choice("relative", relative, (True, False)):
        if threshold > 1:
            raise ValueError(f"threshold={threshold:g} is a share of the peak. For 1/m², use relative=False.")
        level = level * density.amax((-3, -2, -1), keepdim=True)
    mask = (density >= level) & (density > 0)
    if (seen := modes.read(mask)) is not None:
        _check_body(seen)
    thickness = torch.gradient(planes)[0].abs()
    return FocalBody(mask, (mask.sum((-2, -1)) * thickness).sum(-1) * grid.cell_area)


def _check_body(mask: np.ndarray) -> None:
    for axis, name in zip((-3, -2, -1), "zyx", strict=True):
        filled = np.asarray(np.moveaxis(mask, axis, -3).any((-2, -1)))
        across = filled.sum(-1)
        if filled[..., 0].any() or filled[..., -1].any():
            warn(
                f"focal_body: the body reaches the end of the {filled.shape[-1]} samples along {name}, so "
                "its volume is too small. Cover at least twice the range."
            )
            return
        if ((across > 0) & (across < 3)).any():
            warn(
                f"focal_body: the body spans {across[across > 0].min()} sample(s) along {name}, so its "
                "volume is that of the sampling. Use steps a quarter as long."
            )
            return


@modes.eager
def cross_correlation(
    first: Tensor, second: Tensor, *, dim: int | Sequence[int] | None = None, remove_mean: bool = True
) -> Tensor:
    """The normalised cross-correlation of two densities at zero shift, `Σ N₁N₂ / √(Σ N₁² Σ N₂²)`.

    Args:
        first, second: The densities, sampled alike.
        dim: The dimensions to compare; by default all.
        remove_mean: Whether to take each density's mean off first, so that an offset does not count.

    >>> round(float(cross_correlation(torch.arange(4.0), 3 - torch.arange(4.0))), 6)
    -1.0
    """
    for density in (first, second):
        if not isinstance(density, Tensor) or density.is_complex():
            raise TypeError(f"cross_correlation takes two real tensors, got {density!r}.")
    if not all(a == b for a, b in zip(first.shape[::-1], second.shape[::-1], strict=False)):
        raise ValueError(
            f"The densities have shapes {tuple(first.shape)} and {tuple(second.shape)}. Sample both alike."
        )
    over = dim if dim is None or isinstance(dim, int) else tuple(dim)
    a, b = torch.broadcast_tensors(first.double(), second.double())
    if choice("remove_mean", remove_mean, (True, False)):
        a, b = a - a.mean(over, keepdim=True), b - b.mean(over, keepdim=True)
    norm = (a * a).sum(over).sqrt() * (b * b).sum(over).sqrt()
    if (seen := modes.read(norm)) is not None and not ((seen > 0) & (seen < math.inf)).all():
        raise ValueError(
            "A density is constant or not finite, so it has no correlation. Do the rays hit the grid?"
        )
    return ((a * b).sum(over) / norm).to(torch.result_type(1.0 * first, second))
