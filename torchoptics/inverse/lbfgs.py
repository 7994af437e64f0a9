"""L-BFGS over a batch of independent problems.

`torch.optim.LBFGS` would give the whole batch one step length and one history, so that each answer
depended on its neighbours.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .run import Run

_MEMORY = 12
WINDOW = 10
"""The iterations over which progress is judged."""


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


def minimise(
    objective: Callable[..., Tensor],
    start: Sequence[Tensor],
    batch: tuple[int, ...],
    run: Run,
    iterations: int | None = None,
    first_step: float = 0.3,
) -> list[Tensor]:
    """Lower `objective(*unknowns)`, which is of shape `batch` and not negative.

    The unknowns start with the dimensions `batch`, which may be flattened. An iteration is one evaluation:
    each problem takes its step, or shortens it. `first_step` bounds the length of the first.
    """
    problems = math.prod(batch)
    parts = [(torch.view_as_real(t.resolve_conj()) if t.is_complex() else t).detach() for t in start]

    def unpack(vector: Tensor) -> list[Tensor]:
        pieces = vector.split([part.numel() // problems for part in parts], -1)
        shaped = [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]
        return [
            torch.complex(*t.unbind(-1)) if s.is_complex() else t for t, s in zip(shaped, start, strict=True)
        ]

    def evaluate(vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            vector = vector.detach().requires_grad_()
            value = objective(*unpack(vector))
            if not value.requires_grad:
                raise ValueError(
                    "The model gives no gradient. It must be differentiable, outside inference_mode."
                )
            (gradient,) = torch.autograd.grad(value.sum(), vector)
        value = value.detach().reshape(problems, 1).to(vector.dtype)
        return value, gradient, (value + gradient.sum(-1, keepdim=True)).isfinite()

    x = torch.cat([part.reshape(problems, -1) for part in parts], -1)
    value, gradient, finite = evaluate(x)
    broken, precision = ~finite, torch.finfo(x.dtype)
    done, length, slope = broken.clone(), torch.ones_like(value), gradient.norm(dim=-1, keepdim=True)
    scale = torch.minimum(first_step / slope, 2 * value / slope**2).nan_to_num(0, 0)
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    values, refused = deque([value], maxlen=WINDOW + 1), torch.zeros_like(value)
    for _ in range(iterations or run.iterations):
        step = torch.where(done, 0, length * _direction(gradient, pairs, scale))
        new_value, new_gradient, finite = evaluate(x + step)
        taken = finite & ~done & (new_value <= value + 1e-4 * _dot(gradient, step).clamp(max=0))
        step, change = torch.where(taken, step, 0), torch.where(taken, new_gradient - gradient, 0)
        curvature = _dot(step, change)
        convex = curvature > precision.tiny / precision.eps
        pairs.append((step, change, torch.where(convex, 1 / curvature, 0)))
        scale = torch.where(convex, curvature / _dot(change, change), torch.where(taken, 2 * scale, scale))
        x, gradient, value = x + step, gradient + change, torch.where(taken, new_value, value)
        length, refused = torch.where(taken, 1.0, length / 4), torch.where(taken, 0, refused + 1)
        values.append(value)
        run.record(value.clamp(min=0).sqrt().reshape(batch))
        stalled = (values[0] - value <= run.tolerance * value) & (len(values) > WINDOW) & taken
        stuck = refused > 2 * WINDOW
        broken |= stuck & ~finite & ~done
        done |= stalled | stuck | (value < (10 * precision.eps) ** 2)
        if done.all():
            break
    run.diverged(broken.reshape(batch))
    run.settled = (done & ~broken).reshape(batch)
    return unpack(x)
