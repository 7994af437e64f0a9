"""Phase unwrapping along the most reliable steps between pixels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..core.inputs import as_real
from .data import expands_to, median

_TURN = 2 * math.pi


def unwrap_phase(wrapped: Tensor, mask: Tensor | None = None, *, weights: Tensor | None = None) -> Tensor:
    """Add whole turns to a phase (..., H, W), in radians, so that it is continuous wherever it can be.

    Each pixel is reached along the tree of the smoothest steps. The result is exact if no true step between
    neighbours exceeds π. A vortex needs a jump of 2π somewhere: that runs to the next vortex or to the edge
    through the least reliable pixels, and disturbs nothing else. The median of the result is within π of 0.

    Args:
        wrapped: The phase. NaN pixels stay NaN, and count as masked.
        mask: False or 0 where a pixel means nothing. No path crosses such pixels if there is another way.
        weights: How far each pixel is to be trusted, such as the field's amplitude. 0 masks it.

    >>> ramp = torch.arange(-6.0, 7.0, 3.0)[None]
    >>> unwrap_phase(torch.exp(1j * ramp).angle()).round().tolist()
    [[-6.0, -3.0, 0.0, 3.0, 6.0]]
    """
    wrapped = as_real(wrapped, None, "wrapped phase")
    if not wrapped.numel():
        return wrapped.clone()
    trust = wrapped.isfinite().to(wrapped.dtype)
    for name, given in (("mask", mask), ("weights", weights)):
        if given is not None:
            trust = trust * _trust(name, given, wrapped)
    phase = wrapped.detach().nan_to_num(0, 0, 0).reshape(-1, *wrapped.shape[-2:])
    trust = trust.reshape(phase.shape)
    trust = trust / trust.amax((1, 2), keepdim=True).clamp(min=1e-30)
    pixels = torch.arange(phase.numel(), device=phase.device).view(phase.shape)
    steps = [_steps(phase, trust, pixels, dim) for dim in (1, 2) if phase.shape[dim] > 1]
    turns = torch.zeros_like(pixels)
    if steps:
        start, end, jump, doubt = (torch.cat(each) for each in zip(*steps, strict=True))
        order = doubt.argsort(stable=True)
        turns = _along_tree(phase.numel(), start[order], end[order], jump[order]).view(phase.shape)
    middle = median((phase + _TURN * turns).flatten(1), trust.flatten(1) > 0)
    turns = turns - (middle / _TURN).round().long()[:, None, None]
    return wrapped + _TURN * turns.reshape(wrapped.shape).to(wrapped.dtype)


def _trust(name: str, given: Tensor, like: Tensor) -> Tensor:
    values = torch.as_tensor(given).detach()
    if not expands_to(values.shape, like.shape):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but the phase has {tuple(like.shape)}.")
    if values.is_complex() or not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be real, finite and not negative. For a field, give field.abs().")
    return (values != 0 if name == "mask" else values).to(like)


def _steps(phase: Tensor, trust: Tensor, pixels: Tensor, dim: int) -> tuple[Tensor, ...]:
    """For each pair of neighbours along `dim`: both pixels, the turns between them, and the doubt in that."""

    def ends(image: Tensor) -> tuple[Tensor, Tensor]:
        return image.narrow(dim, 0, image.shape[dim] - 1), image.narrow(dim, 1, image.shape[dim] - 1)

    def nearby(values: Tensor) -> Tensor:
        return avg_pool2d(values * weight, 3, 1, 1) / avg_pool2d(weight, 3, 1, 1).clamp(min=1e-30)

    difference, weight = phase.diff(dim=dim), torch.minimum(*ends(trust))
    jump = -(difference / _TURN).round()
    step = difference + _TURN * jump
    # A step is doubtful if it is unlike those around it, if they are unlike each other, or if it is steep.
    unlike = (step - torch.atan2(nearby(step.sin()), nearby(step.cos()))) ** 2
    doubt = unlike + nearby(unlike) + 0.1 * step**2 + 1e-3
    doubt = torch.where(weight > 0, (doubt / weight).clamp(max=1e20), 1e21 * (1 + doubt))
    return tuple(each.flatten() for each in (*ends(pixels), jump.long(), doubt))


def _along_tree(nodes: int, start: Tensor, end: Tensor, jump: Tensor) -> Tensor:
    """Turns with `turns[end] − turns[start] = jump` on the minimum spanning tree of edges sorted by cost.

    This is Borůvka's method: all regions join their best neighbours at once, which halves their number.
    """
    own = torch.arange(nodes, device=start.device)
    if not len(start):
        return torch.zeros_like(own)
    rank, best = torch.arange(len(start), device=own.device), torch.full_like(own, len(start))
    best = best.scatter_reduce(0, start, rank, "amin").scatter_reduce(0, end, rank, "amin")
    alone, best = best == len(start), best.clamp(max=len(start) - 1)
    forwards = end[best] == own
    parent = torch.where(alone, own, torch.where(forwards, start[best], end[best]))
    root = (parent[parent] == own) & (own <= parent)
    parent = torch.where(root, own, parent)
    turns = torch.where(root, 0, torch.where(forwards, jump[best], -jump[best]))
    while not torch.equal(further := parent[parent], parent):
        turns, parent = turns + turns[parent], further
    region = (root.long().cumsum(0) - 1)[parent]
    apart = region[start] != region[end]
    start, end, jump = start[apart], end[apart], jump[apart]
    joined = _along_tree(int(root.sum()), region[start], region[end], jump + turns[start] - turns[end])
    return turns + joined[region]
