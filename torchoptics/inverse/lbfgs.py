"""L-BFGS over a batch of independent problems.

`torch.optim.LBFGS` would give the whole batch one step length and one history, so that each answer
depended on its neighbours.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.quantity import NON_NEGATIVE, POSITIVE, count, number

_MEMORY = 12
WINDOW = 10
"""The iterations over which progress is judged."""


class Minimum(NamedTuple):
    """Where `minimize` stopped. `...` stands for the batch of problems.

    Attributes:
        unknowns: One tensor for each of those in `start`.
        value: (...). The objective there.
        converged: (...). Whether the objective had stopped falling.
        diverged: (...). Whether no step gave a finite objective and gradient.

    >>> found = minimize(lambda x: (x - 2) ** 2 + 1, torch.zeros(()))
    >>> round(float(found.value), 3), bool(found.converged)
    (1.0, True)
    """

    unknowns: list[Tensor]
    value: Tensor
    converged: Tensor
    diverged: Tensor


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b).unsqueeze(-1)


def _direction(gradient: Tensor, pairs: Sequence[tuple[Tensor, Tensor, Tensor]], scale: Tensor) -> Tensor:
    direction, shares = -gradient, []
    for step, change, inverse in reversed(pairs):
        shares.append(inverse * _dot(step, direction))
        direction.addcmul_(shares[-1], change, value=-1)
    direction *= scale
    for (step, change, inverse), share in zip(pairs, reversed(shares), strict=True):
        direction.addcmul_(share - inverse * _dot(change, direction), step)
    return direction


def minimize(
    objective: Callable[..., Tensor],
    start: Tensor | Sequence[Tensor],
    *,
    iterations: int = 200,
    tolerance: float = 1e-3,
    first_step: float = 0.3,
    callback: Callable[[Tensor], None] | None = None,
) -> Minimum:
    """Lower `objective(*unknowns)` by L-BFGS, for each of a batch of independent problems.

    Args:
        objective: A differentiable function that gives one real number for each problem, of any shape (...).
        start: The first value of each unknown, real or complex. Its leading dimensions list the problems.
            Scale the unknowns so that a unit step in each matters about equally.
        iterations: The most to take. Each is one evaluation, at which a problem steps or shortens its step.
        tolerance: A problem stops once ten iterations lower its objective by less than this share.
        first_step: The greatest length of the first step.
        callback: Called with the objective (...) after each iteration.

    >>> targets = torch.tensor([4.0, 9.0])
    >>> minimize(lambda x: (x**2 - targets) ** 2, torch.ones(2)).unknowns[0].round().tolist()
    [2.0, 3.0]
    """
    start = [start] if isinstance(start, Tensor) else list(start)
    if not start or not all(
        isinstance(t, Tensor) and (t.is_floating_point() or t.is_complex()) for t in start
    ):
        raise TypeError("start must be a floating-point or complex tensor, or a list of them.")
    tolerance = number("tolerance", tolerance, NON_NEGATIVE)
    first_step = number("first_step", first_step, POSITIVE)
    parts = [(torch.view_as_real(t.resolve_conj()) if t.is_complex() else t).detach() for t in start]

    def join(pieces: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(pieces, start, strict=True)
        return [torch.complex(*t.unbind(-1)) if like.is_complex() else t for t, like in pairs]

    def differentiate(pieces: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        with torch.enable_grad():
            pieces = [piece.detach().requires_grad_() for piece in pieces]
            value = objective(*join(pieces))
            if not value.requires_grad:
                raise ValueError(
                    "The model gives no gradient. It must be differentiable, outside inference_mode."
                )
            return value.detach(), torch.autograd.grad(value.sum(), pieces, materialize_grads=True)

    first = differentiate(parts)
    batch, problems = first[0].shape, first[0].numel()
    if not all(problems in (math.prod(t.shape[:i]) for i in range(t.ndim + 1)) for t in start):
        raise ValueError(
            f"The objective has shape {tuple(batch)}, so each unknown must start with those dimensions, but "
            f"they have shapes {[tuple(t.shape) for t in start]}. For one problem, return one number."
        )

    def pack(pieces: Sequence[Tensor]) -> Tensor:
        return torch.cat([piece.reshape(problems, -1) for piece in pieces], -1)

    def unpack(vector: Tensor) -> list[Tensor]:
        pieces = vector.split([part.numel() // problems for part in parts], -1)
        return [piece.reshape(part.shape).to(part.dtype) for piece, part in zip(pieces, parts, strict=True)]

    def flat(value: Tensor, slopes: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient = value.reshape(problems, 1).to(x.dtype), pack(slopes)
        return value, gradient, (value + gradient.sum(-1, keepdim=True)).isfinite()

    x = pack(parts)
    value, gradient, finite = flat(*first)
    broken, precision = ~finite, torch.finfo(x.dtype)
    done, length, slope = broken.clone(), torch.ones_like(value), gradient.norm(dim=-1, keepdim=True)
    scale = torch.minimum(first_step / slope, torch.where(value > 0, 2 * value / slope**2, torch.inf))
    scale = scale.nan_to_num(0, 0)
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    values, refused = deque([value], maxlen=WINDOW + 1), torch.zeros_like(value)
    for _ in range(count("iterations", iterations)):
        step = torch.where(done, 0, length * _direction(gradient, pairs, scale))
        new_value, new_gradient, finite = flat(*differentiate(unpack(x + step)))
        taken = finite & ~done & (new_value <= value + 1e-4 * _dot(gradient, step).clamp(max=0))
        step, change = torch.where(taken, step, 0), torch.where(taken, new_gradient - gradient, 0)
        curvature = _dot(step, change)
        convex = curvature > precision.tiny / precision.eps
        pairs.append((step, change, torch.where(convex, 1 / curvature, 0)))
        scale = torch.where(convex, curvature / _dot(change, change), torch.where(taken, 2 * scale, scale))
        x, gradient, value = x + step, gradient + change, torch.where(taken, new_value, value)
        length, refused = torch.where(taken, 1.0, length / 4), torch.where(taken, 0, refused + 1)
        values.append(value)
        if callback is not None:
            callback(value.reshape(batch))
        stalled = (values[0] - value <= tolerance * value.abs()) & (len(values) > WINDOW) & taken
        stuck = refused > 2 * WINDOW
        broken |= stuck & ~finite & ~done
        # Round-off is judged against the first value, so that the objective's unit does not matter.
        exact = taken & (value >= 0) & (value <= (10 * precision.eps) ** 2 * first[0].reshape(problems, 1))
        done |= stalled | stuck | exact
        if done.all():
            break
    return Minimum(join(unpack(x)), *(each.reshape(batch) for each in (value, done & ~broken, broken)))
