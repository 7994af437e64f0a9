"""The check of a result: blurred again, does it explain the data to within their noise?"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchoptics import functional as F
from torchoptics.inverse import PreparedPSF, prepare_psf, reblur

from .survey import Noise, Survey, survey

# No PSF is exact, and no result need be: these shares of the light count as noise when either is judged.
PSF_TOLERANCE, RESULT_TOLERANCE = 0.01, 0.05
PSF_LIMIT, RESULT_LIMIT = 1.2, 1.5
# In processed data a result may miss by as much as the best fit does, up to this.
MOST_EXCUSED = 4.0
# A hot pixel or a cosmic ray counts as no more than so many deviations.
OUTLIER = 8.0
# After so many accelerated steps, Richardson-Lucy fits the data about as well as it ever will.
CONVERGED = 150


class Check(NamedTuple):
    """What a check found in one window.

    Attributes:
        residual: The data minus the result's image, in standard deviations of the noise.
        misfit: Its root mean square, with each pixel weighted by its light. It is about 1 if all is well.
        complaint: What is wrong, or None.
    """

    residual: Tensor
    misfit: float
    complaint: str | None


def compare(data: Tensor, expected: Tensor, noise: Noise, allowed: float = 1.0) -> Check:
    """Hold the image that a result would give against the data. No result can beat a misfit of `allowed`."""
    residual = (data - expected) / noise.deviation(expected)
    misfit = float((_weights(expected) * residual.square()).mean().sqrt())
    complaint = None
    if not _excess(data, expected, noise) <= RESULT_LIMIT * allowed:
        complaint = (
            f"the result does not explain the data: it misses them by {misfit:.1f} times the noise. The "
            "method, its settings or its training may not suit this specimen."
        )
    return Check(residual, misfit, complaint)


def check_restoration(result: Tensor, found: Survey, psf: PreparedPSF) -> Check:
    """Judge the PSF by the best fit of any object without negative light, and then the `result`."""
    data, noise = found.sample, found.noise
    best = _image(found.fit, found, psf)
    allowed = 1.0 if noise.raw else min(max(_excess(data, best, noise), 1.0), MOST_EXCUSED)
    check = compare(data, _image(result.to(data), found, psf), noise, allowed)
    if not psf.has_centre:
        return check
    if noise.shot and found.offset < (lowest := noise.zero(noise.bias)):
        # Too low an offset leaves a pedestal, in which ringing can hide a wrong PSF.
        found = survey(data, psf, lowest, "open")
        best = _image(found.fit, found, psf)
    worst = _worst_band(data, best, noise, psf.psf)
    if worst > PSF_LIMIT:  # An early stop, or a closed edge, is no fault of the PSF.
        worst = min(worst, _worst_band(data, _closest_image(found, psf), noise, psf.psf))
    if worst > PSF_LIMIT and not noise.raw:
        # The noise of processed data is unknown. What a narrower PSF leaves unexplained stands in for it.
        narrow = psf._replace(psf=prepare_psf(psf.psf, background=False, centre=False, zoom=2 / 3).psf)
        other = survey(data, narrow, found.offset, "open")
        worst /= max(_worst_band(data, _image(other.fit, other, narrow), noise, psf.psf), 1.0)
    if worst <= PSF_LIMIT:
        return check
    return check._replace(
        complaint=f"the result does not explain the data: with this PSF, even the best fit leaves detail of "
        f"{worst:.1f} times the noise. Check the PSF, the pixel size, the z step and the offset."
    )


def _image(estimate: Tensor, found: Survey, psf: PreparedPSF) -> Tensor:
    """The counts that an object in counts would give."""
    kernel, boundary = psf.psf.clamp(min=0).to(estimate), found.tuning.settings["boundary"]
    if boundary in ("zero", "periodic"):
        light = F.convolve(estimate - found.offset, kernel, kernel.ndim, boundary)
        return found.offset + light * ((found.sample - found.offset).sum() / light.sum()).nan_to_num(1, 1, 1)
    zero = found.noise.zero(found.offset)
    return zero + reblur(estimate - found.offset, found.sample - zero, kernel, background=found.offset - zero)


def _closest_image(found: Survey, psf: PreparedPSF) -> Tensor:
    """The counts from a fit that goes on well past the best stopping point."""
    settings = found.tuning.settings
    boundary = "open" if settings["boundary"] in ("edge", "reflect") else settings["boundary"]
    fit = found.solve(found.sample, psf, boundary=boundary, iterations=max(settings["iterations"], CONVERGED))
    return _image(fit, found, psf)


def _weights(expected: Tensor) -> Tensor:
    """The light in each pixel over its mean, so that an empty background does not hide a fault."""
    light = expected - expected.min()
    return light / light.mean() if light.max() > 0 else torch.ones_like(light)


def _scaled(data: Tensor, expected: Tensor, noise: Noise, tolerance: float) -> Tensor:
    slack = tolerance * (expected - expected.min())
    return (data - expected) / torch.hypot(noise.deviation(expected), slack) * _weights(expected).sqrt()


def _excess(data: Tensor, expected: Tensor, noise: Noise) -> float:
    return float(_scaled(data, expected, noise, RESULT_TOLERANCE).square().mean().sqrt())


def _worst_band(data: Tensor, expected: Tensor, noise: Noise, psf: Tensor) -> float:
    """The misfit in the band of spatial frequencies where it is largest, less its statistical error.

    A wrong PSF shows in a few bands, and the noise of all the others would drown it. The lowest band is left
    out: it holds the haze from beyond the frame, and says little about the PSF's core.
    """
    weights, (height, width) = _weights(expected), data.shape[-2:]
    limit = OUTLIER * weights.sqrt()
    scaled = _scaled(data, expected, noise, PSF_TOLERANCE).clamp(-limit, limit).reshape(-1, height, width)
    power = F.abs2(torch.fft.fft2(scaled.cpu(), norm="ortho")).mean(0)
    core = math.sqrt(int((psf > psf.max() / 2).reshape(-1, *psf.shape[-2:]).any(0).sum()))
    frequency = torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.fftfreq(width))
    band = (frequency / min(max(0.18 / core, 0.015), 0.06)).long().clamp(max=8).flatten()
    counts = torch.bincount(band).clamp(min=1)
    independent = counts * len(scaled) / float(weights.square().mean())
    misfits = (torch.bincount(band, power.flatten()) / counts).sqrt() / (1 + 2 / independent.sqrt())
    return max(misfits[1:].tolist(), default=0.0)
