"""Data terms and total variation, each relative to the size of the data."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.quantity import choice
from ..functional.numeric import abs2
from .data import Data

# Keeps roots and logarithms smooth in the dark, as a share of the mean intensity.
_FLOOR = 1e-6
_SMOOTHING = 1e-2


def data_term(loss: str, data: Data) -> Callable[[Tensor], Tensor]:
    """A function from modelled intensities to a loss for each problem, zero at a perfect fit."""
    choice("loss", loss, ("amplitude", "gaussian", "poisson"))
    level = data.level()
    measured = data.values / level
    if loss == "gaussian":
        power = data.mean(measured**2)
        return lambda model: data.mean((model / level - measured) ** 2) / power
    measured = measured.clamp(min=0) + _FLOOR
    root = measured.sqrt()

    def term(model: Tensor) -> Tensor:
        model = model / level
        lit = model.clamp(min=0) + _FLOOR
        if loss == "amplitude":
            each = (lit.sqrt() - root) ** 2
        else:  # Half of the deviance, which is the amplitude loss to second order.
            each = (lit - measured - measured * torch.log(lit / measured)) / 2
        return data.mean(each + model.clamp(max=0) ** 2)

    return term


def amplitude_residual(images: Tensor, used: Tensor) -> Callable[[Tensor], Tensor]:
    """From a model of `images` (..., Z, H, W) to `√model − √images`, over the root of their count."""
    floor = 1e-3 * images.mean((-2, -1), keepdim=True).abs() + _FLOOR
    # Read noise takes dark pixels below zero. Lifting both sides keeps it from biasing them.
    floor = floor + 3 * images.clamp(max=0).square().mean((-2, -1), keepdim=True).sqrt()
    root, weight = (images + floor).clamp(min=0).sqrt(), used / math.sqrt(images.shape[-3:].numel())
    return lambda model: ((model + floor).clamp(min=floor / 10).sqrt() - root) * weight


def variation_residual(image: Tensor, batch: tuple[int, ...], weight: float | Tensor) -> list[Tensor]:
    """The residual whose square is `weight` times the `variation`, if there is a weight."""
    unused = not isinstance(weight, Tensor) and not weight
    return [] if unused else [(weight * variation(image, batch).clamp(min=0) + 1e-20).sqrt()]


def variation(image: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The mean length of the gradient per pixel, rounded off below `_SMOOTHING`."""
    down = torch.diff(image, dim=-2, append=image[..., -1:, :])
    across = torch.diff(image, dim=-1, append=image[..., -1:])
    lengths = (abs2(down) + abs2(across) + _SMOOTHING**2).sqrt() - _SMOOTHING
    return lengths.reshape(*batch, -1).mean(-1)
