"""Which air or surface each item of a batch sees: one draw for each sample, shared by its channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .quantity import count
from .values import Values

Count = int | Sequence[int] | None


def as_batch(samples: Count) -> tuple[int, ...]:
    """Read a count of samples, a shape, or None for a single one."""
    if samples is None:
        return ()
    if isinstance(samples, Tensor):
        raise TypeError(
            f"samples must be a count, such as len(field), got a tensor of shape {tuple(samples.shape)}."
        )
    return tuple(count("samples", n) for n in (samples if isinstance(samples, Sequence) else [samples]))


def _is_shared(v: Values, batch: Sequence[int], times: Sequence[int]) -> bool:
    """Whether the first dimension counts instants or wavelengths, and not samples."""
    if times and len(times) == len(batch) and times[0] > 1:
        return True
    return len(batch) == 1 and v.batch_shape(names=["wavelength"]) not in ((), (1,))


def fresh_batch(v: Values, leading: Sequence[int], times: Sequence[int] = ()) -> tuple[int, ...]:
    """The leading shape of a new draw. `times` is the batch shape of the instants at which it is seen."""
    batch = v.batch_shape(leading)
    return (batch[0],) + (1,) * (len(batch) - 1) if batch and not _is_shared(v, batch, times) else ()


def aligned(draw: Tensor, axes: int, v: Values, leading: Sequence[int], times: Sequence[int] = ()) -> Tensor:
    """A draw with `axes` dimensions of its own, ready to broadcast. A lone leading one counts samples."""
    batch = v.batch_shape(leading)
    if draw.ndim == axes + 1:
        shared = not leading and len(batch) == 1 and _is_shared(v, batch, times)
        for _ in range(1 if shared else len(batch) - 1):
            draw = draw.unsqueeze(1)
    try:
        np.broadcast_shapes(batch, draw.shape[:-axes])
    except ValueError:
        raise ValueError(
            f"The draw has leading dimensions {tuple(draw.shape[:-axes])}, which do not broadcast against "
            f"the {batch} of the input and the parameters. Draw one for each sample, or one for all."
        ) from None
    return draw


def checked_draw(draw: Any, shape: Sequence[int], v: Values, leading: Sequence[int]) -> Tensor:
    """A user's draw, which must end in `shape`, ready to broadcast."""
    if not ends_in(draw, shape):
        raise wrong_draw(draw, shape)
    return aligned(draw, len(shape), v, leading)


def wrong_draw(draw: Any, *shapes: Sequence[int]) -> ValueError:
    """The error for a draw that ends in none of `shapes`."""
    got = f"shape {tuple(draw.shape)} and {draw.dtype}" if isinstance(draw, Tensor) else type(draw).__name__
    wanted = " or ".join(f"(..., {', '.join(map(str, shape))})" for shape in shapes)
    return ValueError(f"draw must be a real tensor of shape {wanted}, as this layer samples it; got {got}.")


def ends_in(draw: Any, shape: Sequence[int]) -> bool:
    """Whether `draw` is a real tensor whose last dimensions are `shape`."""
    return isinstance(draw, Tensor) and not draw.is_complex() and draw.shape[-len(shape) :] == tuple(shape)
