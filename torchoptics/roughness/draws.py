"""Which surfaces a call of a layer uses."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.values import Values
from .shape import Mirror
from .surface import RoughSurface


def per_sample(batch: Sequence[int]) -> tuple[int, ...]:
    """One surface for each sample, which all its channels see."""
    return (*batch[:1], *[1] * (len(batch) - 1))


def checked_draw(draw: Any, size: int, batch: tuple[int, ...]) -> Tensor:
    if not isinstance(draw, Tensor) or draw.shape[-1:] != (size,):
        got = f"shape {tuple(draw.shape)}" if isinstance(draw, Tensor) else type(draw).__name__
        raise ValueError(f"draw must be a tensor of shape (..., {size}) from sample(), got {got}.")
    if any(1 not in (a, b) and a != b for a, b in zip(draw.shape[:-1][::-1], batch[::-1], strict=False)):
        raise ValueError(
            f"draw has leading dimensions {tuple(draw.shape[:-1])}, which do not broadcast against {batch}."
        )
    return draw


def sample_surface(v: Values, batch: Sequence[int], generator: torch.Generator | None) -> Tensor:
    """The draw of a call on a RoughSurface. A definite one keeps its own, whatever the generator."""
    surface = v.owner_as(RoughSurface)
    if surface._is_definite(v):
        return surface._own_draw(v).clone()
    return surface._noise(per_sample(batch), generator, v.device)


def pick_mirror(v: Values, batch: tuple[int, ...], generator: torch.Generator | None, draw: Any) -> Mirror:
    """The surfaces of a call: those of `draw`, else the definite one, else new ones from `generator`."""
    surface = v.owner_as(RoughSurface)
    if draw is not None:
        draw = checked_draw(draw, surface._size, batch)
    elif not surface._is_definite(v):
        draw = sample_surface(v, batch, generator)
    return surface._mirror_of(v, draw)
