"""A camera's gain, bias and read noise from one image of anything.

Optics pass little fine detail, so what a high-pass filter leaves is noise. Its variance
rises with the brightness along a line, whose slope is one over the gain.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, max_pool2d

from ..limits import warn
from .calibration import Calibration, as_frames

_CUTOFFS = (0.15, 0.25, 0.35, 0.45, 0.55)  # Cycles per pixel. A lower one sees more noise, and more scene.
_REACH = 4  # The filters' radius in pixels.
_PATCH = 4  # The cells of 2 × 2 pixels along the side of a patch, which is kept or left out as a whole.
_LEAST_SIZE = 2 * _REACH + 4 * _PATCH
_MOST_PIXELS = 2**21
_DOUBTFUL = 0.05  # The relative standard error past which a gain gets a warning.


class _FilterCells(NamedTuple):
    """What a filter finds in each cell of 2 × 2 pixels, as `(patches, cells)`.

    Attributes:
        level: The counts, weighted as their variances are in the filtered noise.
        smooth: The mean counts around the cell, whose own noise is nearly independent of the filter's.
        variance: The second moment of the noise.
        skew: Its third moment.
        degrees: The degrees of freedom that a cell adds to a variance.
    """

    level: Tensor
    smooth: Tensor
    variance: Tensor
    skew: Tensor
    degrees: float


class _Line(NamedTuple):
    """`variance = slope * level + intercept`, the slope's standard error, and the patches that follow it."""

    slope: float
    intercept: float
    error: float
    kept: Tensor


def estimate_noise(counts: Any, bias: float | None = None) -> Calibration:
    """Estimate a camera's response from one raw image or stack, which needs both dim and bright parts.

    The image gives the gain, and `bias - read_noise**2 / gain`, well. It separates bias from read noise only
    roughly, by the skew that shot noise has and read noise lacks, so give the bias if you know it.

    Args:
        counts: `(..., H, W)`, as the camera saved them: not rescaled, resampled, denoised or compressed.
        bias: The counts in the dark.

    >>> from torchoptics.noise import Detector
    >>> camera = Detector(500, read_noise=2.0, gain=0.5, bias=100, output="counts")
    >>> round(estimate_noise(camera(torch.linspace(0, 1, 256).expand(256, 256))).gain, 1)
    0.5
    """
    frames = _some(as_frames(counts, "counts"))
    filtered = [_cells(frames, cutoff) for cutoff in _CUTOFFS]
    lines = [_fit(cells, None) for cells in filtered]
    for n, line in enumerate(lines):
        if bias is not None and not line.slope * bias + line.intercept >= 0:
            # The read noise is too small to be seen, or the image too even to tell it from shot noise.
            lines[n] = _fit(filtered[n], bias)
    best = next(n for n, line in enumerate(lines) if all(_agree(line, finer) for finer in lines[n + 1 :]))
    line = lines[best]
    if not line.slope > 2 * line.error:
        raise ValueError(
            f"The noise does not grow with the level, from {frames.min():g} to {frames.max():g} counts, so "
            "the gain cannot be told. Give raw counts with dim and bright parts, give bias=, or use "
            "calibrate_detector."
        )
    if line.error > _DOUBTFUL * line.slope:
        warn(
            f"This image fixes the gain only to {line.error / line.slope:.0%}. Use more planes.", UserWarning
        )
    finest, coarser = (filtered[n].variance.mean(1) for n in (-1, 2))
    if (finest / coarser).median() < 0.6 or line.kept.float().mean() < 0.9:
        warn(
            "The image's finest detail is not that of raw noise: it is sharp nearly everywhere, or it was "
            "resampled, denoised or compressed. The gain is doubtful; calibrate_detector measures it.",
            UserWarning,
        )
    silent = -line.intercept / line.slope  # The level at which the line has no variance.
    if bias is None:
        bias = max(_bias(filtered[best], line, silent), min(0.0, float(frames.min())))
    return Calibration(1 / line.slope, float(bias), math.sqrt(max(bias - silent, 0) / line.slope))


def _bias(cells: _FilterCells, line: _Line, silent: float) -> float:
    """The level at which the noise has no skew, if that clearly lies above `silent`."""
    level, skew, smooth = (x[line.kept].mean(1) for x in (cells.level, cells.skew, cells.smooth))
    darkest = max(float(smooth.quantile(0.01)), silent)
    variance = line.slope * (smooth.clamp(min=darkest) - silent).clamp(min=line.slope)
    weight = variance**-3
    scores = level - skew / line.slope**2
    bias = float((weight * scores).sum() / weight.sum())
    error = float((weight * (scores - bias)).norm() / weight.sum())
    return min(bias, darkest) if bias - silent > 2 * error else silent


def _some(frames: Tensor) -> Tensor:
    """The brightest plane of a large stack, and others spread evenly over it."""
    if min(frames.shape[1:]) < _LEAST_SIZE:
        raise ValueError(
            f"counts has planes of {tuple(frames.shape[1:])} pixels; it needs {_LEAST_SIZE} each way."
        )
    step = math.ceil(frames.numel() / _MOST_PIXELS)
    return frames[int(frames.amax((1, 2)).argmax()) % step :: step].unsqueeze(1)


def _high_pass(cutoff: float) -> Tensor:
    """A filter of unit power that takes as little as its size allows from frequencies below `cutoff`."""
    offsets = torch.arange(-_REACH, _REACH + 1, dtype=torch.float64)
    f = torch.linspace(0, 0.5, 33, dtype=torch.float64)
    radius = torch.hypot(f[:, None], f).flatten()
    wave = torch.cos(2 * math.pi * f[:, None] * offsets)
    response = torch.kron(wave, wave)
    wanted = ((radius - cutoff) / 0.15).clamp(0, 1)
    weight = torch.where(radius < cutoff, 30 * (cutoff / radius.clamp(min=0.02)) ** 2, 1.0)
    kernel = torch.linalg.pinv(response * weight[:, None], rtol=1e-10) @ (wanted * weight)
    kernel = kernel - kernel.mean()
    return (kernel / kernel.norm()).reshape(1, 1, len(offsets), len(offsets))


def _cells(frames: Tensor, cutoff: float) -> _FilterCells:
    kernel, base = _high_pass(cutoff), frames.min()
    noise, level = conv2d(frames - base, torch.cat([kernel, kernel**2]).float()).split(1, 1)
    smooth = avg_pool2d(frames[..., _REACH - 1 : 1 - _REACH, _REACH - 1 : 1 - _REACH], 4, 2)
    planes = [avg_pool2d(level, 2) + base, smooth, avg_pool2d(noise**2, 2), avg_pool2d(noise**3, 2)]
    level, smooth, variance, skew = (
        x.double().unfold(2, _PATCH, _PATCH).unfold(3, _PATCH, _PATCH).reshape(-1, _PATCH**2) for x in planes
    )
    at_top, window = frames == frames.max(), (2 * _PATCH + 2 * _REACH, 2 * _PATCH)
    saturated = max_pool2d((at_top * (at_top.sum() > 4)).float(), *window).flatten() > 0
    # Where many pixels are at the least value, they are a border, or the converter's floor.
    whole = ~saturated & (avg_pool2d((frames == base).float(), *window).flatten() < 0.25)
    if whole.sum() < 4:
        raise ValueError("counts is blank or saturated nearly everywhere, so its noise cannot be measured.")
    degrees = 4 / float(conv2d(kernel, kernel, padding=2 * _REACH).square().sum())
    return _FilterCells(
        level[whole], smooth[whole], variance[whole], skew[whole] / kernel.pow(3).sum(), degrees
    )


def _fit(cells: _FilterCells, zero: float | None) -> _Line:
    """The line through the cells, without the patches that hold edges. It passes through `zero` if given."""
    level, smooth, variance, _, degrees = cells
    brightness = smooth.mean(1)
    dim = brightness <= brightness.quantile(0.1)
    least = float(variance[dim].mean(1).median())
    # Levels within the noise of the darkest count as one, or their scatter would flatten the line.
    floor = float(brightness[dim].median()) + 1.2 * math.sqrt(least)
    kept = torch.ones_like(dim)
    if (smooth > floor).sum() < 8 + smooth.numel() // 2000 if zero is None else level.mean() <= zero:
        return _Line(math.nan, math.nan, math.inf, kept)
    origin, columns = (floor, 2) if zero is None else (zero, 1)
    design, guide = (
        torch.stack([x - origin, torch.ones_like(x)][:columns], -1) for x in (level, smooth.clamp(min=floor))
    )
    weight = torch.ones_like(variance)
    for _ in range(10):
        weighted = (guide * weight.unsqueeze(-1)).flatten(0, 1).T
        inverse = torch.linalg.pinv(weighted @ design.flatten(0, 1))
        terms = inverse @ (weighted @ variance.flatten())
        expected = (guide @ terms).clamp(min=least / 2)
        # The cube root of a variance is nearly normal.
        kept = (variance / expected).mean(1) ** (1 / 3) < 1 + 4 * math.sqrt(2 / (9 * degrees * _PATCH**2))
        weight = kept.unsqueeze(1) / expected**2
    slope = float(terms[0])
    intercept = (float(terms[1]) if zero is None else 0.0) - slope * origin
    return _Line(slope, intercept, math.sqrt(abs(2 / degrees * float(inverse[0, 0]))), kept)


def _agree(line: _Line, finer: _Line) -> bool:
    """Whether a finer filter, which lets less of the scene through, finds no smaller slope."""
    return not line.slope - finer.slope > 2.5 * math.sqrt(max(finer.error**2 - line.error**2, 0))
