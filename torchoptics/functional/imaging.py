"""Incoherent imaging: from a pupil to a point spread function, and from that to an image."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .filter import Filter
from .numeric import abs2, both
from .padding import BOUNDARIES, Boundary, fast_length, middle, pad
from .psf import plan_psf
from .zoom import Axis


def psf_from_pupil(
    pupil: Tensor, shape: int | Sequence[int] | None = None, *, oversampling: float | Tensor = 2.0
) -> Tensor:
    """The share of a point's light in each pixel: `|F⁻¹ P|²`, scaled so that the whole PSF sums to 1.

    Args:
        pupil: The pupil function `P`, real or complex, `(..., M, N)`, with its axis at `(M // 2, N // 2)`.
        shape: The rows and columns of the result; by default those of the pupil. `M` samples give the PSF
            over `M λ/D`, and it is zero beyond.
        oversampling: Pixels for each `λ/D`, where `D` is the width of the pupil's array. At 2 or more the
            PSF is well sampled. A tensor has the shape of the leading dimensions.

    >>> psf = psf_from_pupil(torch.ones(16, 16), 32)
    >>> round(float(psf[16, 16]), 4), round(float(psf.sum()), 4)
    (0.25, 1.0)
    """
    rows, columns = pupil.shape[-2:]
    field, size = pupil.to(torch.promote_types(pupil.dtype, torch.complex64)), both(shape or (rows, columns))
    step = 1 / (oversampling.double() if isinstance(oversampling, Tensor) else oversampling)
    source, target = (
        (Axis(rows, 1 / rows), Axis(columns, 1 / columns)),
        (Axis(size[0], step), Axis(size[1], step)),
    )
    per_width = oversampling[..., None, None] if isinstance(oversampling, Tensor) else oversampling
    light = abs2(pupil).sum((-2, -1), keepdim=True) * (rows * columns * per_width**2)
    psf = plan_psf(source, target, pupil.device, field.real.dtype)([field], light.to(field.real.dtype))
    y, x = (  # Beyond one period the sum repeats.
        new.positions(pupil.device).abs() <= old.length * (0.5 + 1e-6)
        for old, new in zip(source, target, strict=True)
    )
    return psf * (y.unsqueeze(-1) & x.unsqueeze(-2))


def otf(psf: Tensor, shape: int | Sequence[int] | None = None, *, dims: int = 2) -> Tensor:
    """The optical transfer function: the Fourier transform of a PSF about its centre `n // 2`.

    Args:
        psf: Its last `dims` dimensions hold one PSF.
        shape: The size of the transform; by default the PSF's. Zero frequency lands at its centre.
        dims: 2 for images and 3 for volumes.

    >>> otf(torch.tensor([[0.25, 0.5, 0.25]]), (1, 4)).real.tolist()
    [[0.0, 0.5, 1.0, 0.5]]
    """
    size = tuple(psf.shape[-dims:]) if shape is None else both(shape, dims)
    return torch.fft.fftshift(torch.fft.fftn(wrapped(psf, size), size), tuple(range(-dims, 0)))


def convolve(image: Tensor, psf: Tensor, dims: int = 2, boundary: Boundary = "zero") -> Tensor:
    """Convolve an image or a volume with a PSF. The result has the image's size.

    Args:
        image: `(..., H, W)`, or `(..., D, H, W)` with `dims=3`; real or complex.
        psf: Of any size, with its centre at `n // 2` on each axis. It is used as it is, without scaling, and
            its leading dimensions broadcast against the image's.
        dims: 2 for images and 3 for volumes.
        boundary: What surrounds the image: "zero", its mirror images ("reflect"), its nearest pixels
            ("edge"), or its repeats ("periodic").

    >>> convolve(torch.tensor([[4.0, 0.0, 8.0]]), torch.tensor([[0.25, 0.5, 0.25]])).round().tolist()
    [[2.0, 3.0, 4.0]]
    """
    if image.ndim < dims:
        raise ValueError(f"The image has shape {tuple(image.shape)}, but dims={dims} needs {dims} axes.")
    dtype = torch.promote_types(image.dtype, torch.complex64 if psf.is_complex() else torch.float32)
    return plan_convolution(psf.to(dtype), image.shape[-dims:], boundary)(image.to(dtype))


def plan_convolution(psf: Tensor, shape: Sequence[int], boundary: Boundary = "zero") -> Filter:
    """Prepare `convolve` for many images whose last dimensions are `shape` and whose type is the PSF's.

    Returns:
        A filter to call on each image. It also has an `adjoint` method.

    >>> blur = plan_convolution(torch.tensor([[0.0, 0.0, 1.0]]), (1, 3))
    >>> blur.adjoint(blur(torch.tensor([[1.0, 2.0, 3.0]]))).abs().round().tolist()
    [[1.0, 2.0, 0.0]]
    """
    if boundary not in BOUNDARIES:
        raise ValueError(f"boundary must be one of {', '.join(map(repr, BOUNDARIES))}, got {boundary!r}.")
    if psf.ndim < len(shape):
        raise ValueError(f"The psf has shape {tuple(psf.shape)}, but dims={len(shape)} needs that many axes.")
    if boundary == "zero":  # Light that travels further than the image is wide lands on no pixel.
        psf = middle(psf, [min(m, 2 * n - 1) for n, m in zip(shape, psf.shape[-len(shape) :], strict=True)])
    size = tuple(_period(n, m, boundary) for n, m in zip(shape, psf.shape[-len(shape) :], strict=True))
    transform = torch.fft.fftn if psf.is_complex() else torch.fft.rfftn
    return Filter(transform(wrapped(psf, size), size), size, boundary)


def _period(samples: int, width: int, boundary: str) -> int:
    """The transform length at which a PSF of `width` gives the exact result."""
    if boundary == "periodic":
        return samples
    length = fast_length(samples + (width // 2 if boundary == "zero" else width - 1))
    return min(length, 2 * samples) if boundary == "reflect" else length  # Mirror images repeat.


def wrapped(psf: Tensor, size: Sequence[int]) -> Tensor:
    """Move the PSF's centre to index 0 of a periodic array of `size`, adding up whatever overlaps."""
    dims, shape = tuple(range(-len(size), 0)), psf.shape[-len(size) :]
    psf = pad(psf, [m + -m % n for m, n in zip(shape, size, strict=True)], "zero")
    for dim in dims:
        if psf.shape[dim] > size[dim]:
            psf = psf.unflatten(dim, (-1, size[dim])).sum(dim - 1)
    return psf.roll([-(m // 2) for m in shape], dims)
