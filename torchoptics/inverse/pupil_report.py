"""From the unknowns of a pupil fit to what a user asked for: the pupil, the PSF and the fitted stack."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.grid import Grid
from ..functional.padding import middle
from ..pupils.pupil import Pupil
from .exposures import about_mean
from .free_pupil import coefficients, tiles
from .least_squares import State
from .point_model import PointModel
from .pupil_fit import PupilFit
from .windows import cut

# A point is drawn over at least this many pixels, where the stack has them.
_DRAWN = 128


def fitted_pupil(model: PointModel, state: State, batch: tuple[int, ...]) -> tuple[Tensor, Pupil]:
    """The coefficients of the opening's own modes, in metres, and the whole pupil."""
    opening, mask = model.optics.opening, model.mask(state.get("mask"), state["fading"])
    zernike = coefficients(state["modes"], model.optics.wavelength).reshape(*batch, -1)
    if not opening.round:
        times = math.ceil(128 / mask.shape[-1])
        mask = mask.repeat_interleave(times, -1).repeat_interleave(times, -2)
        mask = mask * opening.inner(*tiles(mask.shape[-1], mask.device)).to(zernike)
    mask = mask.reshape(*batch, *mask.shape[-2:])
    return zernike, Pupil(zernike @ opening.circular.to(zernike), phase=mask.angle(), amplitude=mask.abs())


def _between(known: Tensor, wanted: Tensor) -> Tensor:
    """The matrix that interpolates from the distances `known` to those `wanted`, and holds at the ends."""
    gaps = wanted[:, None] - known
    below, above = (side.where(side >= 0, math.inf).min(1) for side in (gaps, -gaps))
    share = (below.values / (below.values + above.values)).nan_to_num(0).where(below.values.isfinite(), 1)
    every = torch.eye(len(known)).to(known)
    return every[below.indices] * (1 - share[:, None]) + every[above.indices] * share[:, None]


def fitted_stack(
    fit: PupilFit, state: State, stacks: Tensor, grid: Grid, z: Tensor, chosen: Tensor
) -> dict[str, Any]:
    """The fields of the result that describe the images, over the flat batch, for all planes `z`.

    A plane that was left out takes its gain, offset and shift from its neighbours.
    """
    windows, optics, size = fit.windows, fit.model.optics, stacks.shape[-2:]
    spread = _between(z[chosen], z).index_copy(0, chosen, torch.eye(len(chosen)).to(z)).to(stacks)
    gain, offset = (fit.each(state, name) @ spread.T for name in ("gain", "offset"))
    shift = spread @ fit.each(state, "shift")
    unit, window = (windows.floor * windows.light)[..., 0, 0], windows.values.shape[-2:]
    brightness = state["light"].exp() * windows.light[..., 0, 0, 0]
    level = state["level"][..., None] * unit + windows.offset[..., 0, 0]
    point = windows.corner + windows.corner.new_tensor(window) // 2 + state["place"]
    reach = [2 * math.ceil(optics.reach(float(z.abs().max())) / step) for step in grid.spacing]
    drawn = windows.corner.new_tensor(
        [min(n, max(_DRAWN, m, r)) for n, m, r in zip(size, window, reach, strict=True)]
    )
    corner = torch.minimum((point.round().long() - drawn // 2).clamp(min=0), drawn.new_tensor(size) - drawn)
    place, (rows, columns) = point - corner - drawn // 2, drawn.tolist()
    model = PointModel(
        optics, fit.model.mask, z, (rows, columns), float(place.abs().max()) * max(grid.spacing)
    )
    whole = (level + offset * unit).mean(1)[..., None, None].expand_as(stacks).clone()
    depth = about_mean(state["depth"])
    for n in range(point.shape[1]):
        light = model(state, place[:, n, None, None] + shift[:, n, None], depth[:, n, None])[:, 0]
        light = light * (brightness[:, n, None] * gain[:, n].exp())[..., None, None]
        for stack, each, (y, x) in zip(whole, light, corner[:, n].tolist(), strict=True):
            stack[:, y : y + rows, x : x + columns] += each
    psf = model(state, 0 * place[:, :1, None], 0 * depth[:, :1])[:, 0].clamp(min=0)
    a, b = (
        about_mean(cut(each, windows.corner, window).transpose(1, 2).flatten(2).double())
        for each in (whole, stacks)
    )
    from_axis = point.double() - drawn.new_tensor(size) // 2
    centre = from_axis * z.new_tensor(grid.spacing) + z.new_tensor(grid.offset)
    return {
        "fit": whole,
        "psf": middle(
            psf, [min(n, max(m, r)) for n, m, r in zip(psf.shape[-2:], window, reach, strict=True)]
        ),
        "points": torch.cat([depth[..., None] * optics.width, centre], -1),
        "centre": centre[:, 0],
        "brightness": brightness[:, 0],
        "background": level.mean(1)[:, 0],
        "correlation": ((a * b).sum(-1) / (a.norm(dim=-1) * b.norm(dim=-1))).float(),
        "gain": gain.mean(1).exp(),
        "offset": (offset * unit).mean(1),
        "shift": shift.mean(1),
    }
