"""Which surfaces a call of a layer uses."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.draws import aligned, ends_in, fresh_batch, wrong_draw
from ..core.values import Values
from .shape import Mirror
from .surface import RoughSurface


def checked_draw(draw: Any, size: int, v: Values, batch: Sequence[int]) -> Tensor:
    """A draw of `size` numbers for each surface, ready to broadcast in a layer's call."""
    if not ends_in(draw, (size,)):
        raise wrong_draw(draw, (size,))
    return aligned(draw, 1, v, batch)


def sample_surface(v: Values, batch: Sequence[int], generator: torch.Generator | None) -> Tensor:
    """The draw of a call on a layer's RoughSurface. A definite one keeps its own, whatever the generator."""
    part = v.part("surface")
    surface = part.owner_as(RoughSurface)
    if surface._is_definite(part):
        return surface._own_draw(part).clone()
    return surface._noise(fresh_batch(v, batch), generator, v.device)


def pick_mirror(v: Values, batch: tuple[int, ...], generator: torch.Generator | None, draw: Any) -> Mirror:
    """The surfaces of a call: those of `draw`, else the definite one, else new ones from `generator`."""
    part = v.part("surface")
    surface = part.owner_as(RoughSurface)
    if draw is not None:
        draw = checked_draw(draw, surface._size, v, batch)
    elif not surface._is_definite(part):
        draw = sample_surface(v, batch, generator)
    return surface._mirror_of(part, draw)
