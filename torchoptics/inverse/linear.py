"""Forward models as the solvers see them, and the linear algebra on images that they share."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

Model = Callable[..., Tensor]
PLANE = (-2, -1)


def without_noise(layer: Model) -> dict[str, Any]:
    """The overrides that take an instrument's detector away."""
    return {"detector": None} if getattr(layer, "detector", None) is not None else {}


def centred_fft(field: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(field, PLANE), norm="ortho"), PLANE)


def centred_ifft(spectrum: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(spectrum, PLANE), norm="ortho"), PLANE)


def frequencies(
    size: Sequence[int], like: Tensor, spacing: Sequence[float] = (1, 1, 1), real: bool = False
) -> list[Tensor]:
    """Those of `fftn`, or of `rfftn` if `real`, for each axis. They broadcast against each other."""
    kinds = [torch.fft.fftfreq] * (len(size) - 1) + [torch.fft.rfftfreq if real else torch.fft.fftfreq]
    return [
        kind(size[i], spacing[i], dtype=like.dtype, device=like.device).view(-1, *[1] * (len(size) - 1 - i))
        for i, kind in enumerate(kinds)
    ]


def roughness(size: Sequence[int], like: Tensor, spacing: Sequence[float] = (1, 1, 1)) -> Tensor:
    """The spectrum of minus the discrete Laplacian, on the half spectrum of an array of `size`."""
    axes = zip(frequencies(size, like, real=True), spacing, strict=False)
    return sum(((2 / step * torch.sin(math.pi * f)) ** 2 for f, step in axes), like.new_zeros(()))


def conjugate_gradients(
    operator: Model,
    x: Tensor,
    left: Tensor,
    dims: int,
    divide: Model,
    precondition: Model = lambda left: left,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Solve `operator(x) = b`, from an `x` that leaves `left` of `b`. Yields both after each step.

    The last `dims` dimensions are those of one problem. `divide(a, b)` must be safe once `left` is zero.
    """
    axes, direction, former = tuple(range(-dims, 0)), left, None
    while True:
        guess = precondition(left)
        present = (left * guess).sum(axes, keepdim=True)
        direction = guess if former is None else guess + divide(present, former) * direction
        image = operator(direction)
        length = divide(present, (direction * image).sum(axes, keepdim=True))
        x, left, former = x + length * direction, left - length * image, present
        yield x, left


def adjoint_of(layer: Model, like: Tensor) -> Model:
    """A linear layer's `adjoint`, or else its vector-Jacobian product for inputs such as `like`."""
    if hasattr(layer, "adjoint"):
        return layer.adjoint
    pull_back = torch.func.vjp(layer, like)[1]
    return lambda output: pull_back(output)[0]


def unit(field: Tensor) -> Tensor:
    """The phase factor of a field, and 1 where it is zero."""
    return torch.where(field == 0, 1, field.sgn())


def brightest(image: Tensor) -> Tensor:
    """The row and column (..., 2) of the largest value. `torch.unravel_index` takes a second to load."""
    index = image.flatten(-2).argmax(-1)
    return torch.stack([index // image.shape[-1], index % image.shape[-1]], -1)
