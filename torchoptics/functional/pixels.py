"""The mean of a band-limited image over pixels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .numeric import both, centred, sinc
from .padding import middle


def pixel_average(
    image: Tensor,
    pitch: float | Tensor | Sequence[float | Tensor],
    shape: Sequence[int] | None = None,
    *,
    periodic: bool = True,
    fill: float | Tensor = 1.0,
) -> Tensor:
    """The mean of a band-limited image over each pixel of a coarser grid with the same axis.

    The image is a sum of waves, and the mean of a wave of frequency `f` over a width `d` is `sinc(f d)` times
    its value at the middle. So the result is exact, where adding up samples is not.

    Args:
        image: Real, `(..., H, W)`, with its axis at `(H // 2, W // 2)`.
        pitch: The size of a pixel in samples, or a (y, x) pair. It need not be whole. A tensor has the shape
            `(..., 1, 1)`.
        shape: The rows and columns of pixels; by default as many as fit. A tensor `pitch` needs it.
        periodic: Whether the image repeats. Otherwise it is mirrored at its edges, which avoids ringing.
        fill: The share of a pixel's width that takes light, as a number or `(..., 1, 1)`. At 0 the image is
            sampled at the centres of the pixels.

    >>> wave = torch.cos(torch.arange(-4.0, 4.0) * math.pi / 4).expand(8, 8)
    >>> round(float(pixel_average(wave, 2)[2, 2]), 4)  # sinc(1/4)
    0.9003
    """
    image = image.to(torch.promote_types(image.dtype, torch.float32))
    pitches, samples = both(pitch), image.shape[-2:]
    if shape is None:
        shape = [int(n / p + 1e-3) for n, p in zip(samples, pitches, strict=True)]
    if periodic and all(isinstance(p, int) for p in pitches):
        fy = torch.fft.fftfreq(samples[0], 1 / pitches[0], dtype=image.dtype, device=image.device)
        fx = torch.fft.rfftfreq(samples[1], 1 / pitches[1], dtype=image.dtype, device=image.device)
        box = pixel_transfer(fy.unsqueeze(1), fx, fill, fill)
        return middle(torch.fft.irfft2(torch.fft.rfft2(image) * box, samples), shape, pitches)
    rows, columns = (
        pixel_matrix(old, new, p, image.device, periodic, fill).to(image.dtype)
        for old, new, p in zip(samples, shape, pitches, strict=True)
    )
    return rows @ image @ columns.mT


def pixel_transfer(fy: Tensor, fx: Tensor, height: float | Tensor, width: float | Tensor) -> Tensor:
    """The factor by which `pixel_average` multiplies each wave, for an image that is held as a spectrum."""
    return sinc(fy * height) * sinc(fx * width)


def pixel_matrix(
    samples: int,
    pixels: int,
    pitch: float | Tensor,
    device: torch.device,
    periodic: bool,
    fill: float | Tensor = 1.0,
) -> Tensor:
    """`pixel_average` along one axis, as a float64 matrix (..., pixels, samples)."""
    old = torch.arange(samples, dtype=torch.float64, device=device)
    new = centred(pixels, device).unsqueeze(1) * pitch + samples // 2
    frequency = old[: samples // 2 + 1] / samples if periodic else old / (2 * samples)
    weight = (1 + ((frequency > 0) & (frequency < 0.5))) * sinc(frequency * (pitch * fill)) / samples
    before, after = (2 * math.pi * frequency * (place + 0.5) for place in (old.unsqueeze(1), new))
    matrix = (after.cos() * weight) @ before.cos().T
    return matrix + (after.sin() * weight) @ before.sin().T if periodic else matrix
