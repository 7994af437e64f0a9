"""Propagation through a thick medium, as thin screens with empty space between them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils import checkpoint as checkpointing

from . import tracing
from .filter import LinearMap


def through_slices(
    field: Tensor,
    screen: Callable[[int], Tensor],
    gaps: Sequence[LinearMap],
    *,
    adjoint: bool = False,
    checkpoint: bool = False,
) -> Tensor:
    """`Pₙ tₙ₋₁ ⋯ P₁ t₀ P₀ field`: cross the gaps `P` and the screens `t` in turn.

    Args:
        field: Complex, `(..., H, W)`.
        screen: Gives the complex transmission of the slice with a given number, when it is needed.
        gaps: The space before each slice, and after the last.
        adjoint: Whether to apply the adjoint, which runs from the last gap to the first.
        checkpoint: Whether to keep only the field at each slice for the backward pass, and redo the rest.
    """

    def step(field: Tensor, j: int) -> Tensor:
        return (
            gaps[j + 1].adjoint(field) * screen(j).conj_physical() if adjoint else gaps[j](field) * screen(j)
        )

    redo = checkpoint and torch.is_grad_enabled() and not tracing.traced(field)
    for j in range(len(gaps) - 1)[:: -1 if adjoint else 1]:
        if redo:
            field = checkpointing.checkpoint(step, field, j, use_reentrant=False, preserve_rng_state=False)
        else:
            field = step(field, j)
    return gaps[0].adjoint(field) if adjoint else gaps[-1](field)
