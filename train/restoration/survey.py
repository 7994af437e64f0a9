"""What the data of one channel say about their camera, their offset and their surroundings."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchoptics.inverse import PreparedPSF, Tuning, richardson_lucy, tune_deconvolution
from torchoptics.noise import estimate_noise

# Settings are chosen on, and results checked in, the brightest window of at most this size.
WINDOW = {2: (256, 256), 3: (64, 128, 128)}
# A plainer boundary, or a higher offset, is kept unless another predicts hidden pixels better by this factor.
CLEARLY = 0.97


class Noise(NamedTuple):
    """`variance = (counts - silent) / gain`. `bias` is the camera's likely offset.

    `shot` is False where no rise with the light could be seen. `raw` is False where the data are not whole
    counts, or seem processed.
    """

    gain: float
    silent: float
    bias: float
    shot: bool
    raw: bool

    def deviation(self, counts: Tensor) -> Tensor:
        """The standard deviation of a pixel that expects so many counts."""
        return ((counts - self.silent) * self.gain).clamp(min=1).sqrt() / self.gain

    def zero(self, offset: float) -> float:
        """The level to take off, so that what is left has nearly the noise of photons."""
        dark = math.sqrt(max(offset - self.silent, 0) / self.gain)
        return min(offset, max(self.silent, offset - 20 * dark))


class Survey(NamedTuple):
    """The findings. `fit` is the object, in counts, that Richardson-Lucy finds in `sample` by `tuning`.

    `needs_edge` says that only the closed edge of `tuning` lets a result hold the sample's light.
    """

    sample: Tensor
    noise: Noise
    offset: float
    tuning: Tuning
    fit: Tensor
    needs_edge: bool = False

    def solve(self, counts: Tensor, psf: PreparedPSF, start: Tensor | None = None, **changes: Any) -> Tensor:
        """The object that Richardson-Lucy finds in `counts`, by `tuning` with any `changes`.

        The result and the object to `start` from are in counts too. The result has the type of `counts`.
        """
        image = (counts - self.noise.zero(self.offset)).to(self.sample)
        initial = None if start is None else (start - self.offset).to(image)
        kernel, settings = psf.psf.clamp(min=0).to(image), self.tuning.settings | changes
        return richardson_lucy(image, kernel, initial=initial, **settings).to(counts) + self.offset


def brightest_window(channel: np.ndarray, dims: int, whole: bool = False) -> tuple[Any, ...]:
    """The index of the brightest image or volume of a channel, and of the brightest window in it."""
    light = channel.sum(tuple(range(-dims, 0)), dtype=np.float64)
    index = np.unravel_index(light.argmax(), light.shape)
    volume, place = channel[index], [slice(None)] * dims
    for axis in () if whole else reversed(range(dims)):
        others = tuple(set(range(dims)) - {axis})
        # A stack's planes all hold about the same light, but not the same contrast.
        profile = volume[tuple(place)].max(others) if dims - axis == 3 else volume[tuple(place)].mean(others)
        if len(profile) > (width := WINDOW[dims][axis]):
            start = int(np.convolve(profile, np.hanning(width), "valid").argmax())
            place[axis] = slice(start, start + width)
    return (*index, *place)


def as_tensor(counts: np.ndarray, zero: float = 0.0, device: Any = "cpu") -> Tensor:
    """`counts - zero` in single precision."""
    values = counts.astype(np.result_type(counts.dtype, np.float32), order="C")
    values -= zero
    return torch.from_numpy(values).to(device, torch.float32)


def find_noise(sample: Tensor) -> Noise:
    """The camera's noise, or one noise for all pixels if the sample cannot tell how it grows with light."""
    planes, span = sample.reshape(-1, *sample.shape[-2:]).cpu(), float(sample.max() - sample.min()) or 1.0
    whole = bool((planes == planes.round()).all())
    side = min(5, *planes.shape[1:])
    darkest = float(np.quantile(avg_pool2d(planes, side).numpy(), 0.002))
    try:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            found = estimate_noise(planes / span)  # Single precision then holds its moments.
        gain, bias = float(found.gain) / span, float(found.bias) * span
        raw = whole and not any("raw noise" in str(doubt.message) for doubt in doubts)
        return Noise(gain, bias - float(found.read_noise) ** 2 / gain, min(bias, darkest), True, raw)
    except ValueError:
        detail = np.diff(np.diff(planes.numpy(), 2, axis=1), 2, axis=2)
        deviation = max(float(np.median(np.abs(detail))) / 4.05 if detail.size else 0.0, 1e-3 * span)
        return Noise(
            20 * span / deviation**2, darkest - 20 * span, darkest, False, whole and deviation > 1e-3 * span
        )


def survey(sample: Tensor, psf: PreparedPSF, offset: float | None, boundary: str | None) -> Survey:
    """Find the noise, and whichever of `offset` and `boundary` is None, by how well they predict pixels."""
    noise, kernel = find_noise(sample), psf.psf.clamp(min=0).to(sample.device)

    def trial(offset: float, boundary: str) -> Survey:
        zero = noise.zero(offset)
        tuning = tune_deconvolution(
            richardson_lucy, sample - zero, kernel, background=offset - zero, boundary=boundary
        )
        return Survey(sample, noise, offset, tuning, sample)

    def solved(found: Survey) -> Survey:
        return found._replace(fit=found.solve(sample, psf))

    def better(old: Survey, new: Survey) -> Survey:
        return new if new.tuning.error < CLEARLY * old.tuning.error else old

    if offset is not None:
        offsets = [offset]
    else:  # Behind a diffuser no pixel is dark, but the camera is the one that recorded the PSF.
        offsets = [noise.bias if psf.has_centre else min(psf.background, noise.bias)]
        for lower in (noise.zero(noise.bias), 0.0):
            if 0 <= lower < offsets[-1] - 0.03 * (float(sample.max()) - noise.bias):
                offsets.append(lower)

    best = trial(offsets[0], boundary or "open")
    for lower in offsets[1:]:
        best = better(best, trial(lower, boundary or "open"))
    best = solved(best)
    if boundary is not None:
        return best
    closed, light = trial(best.offset, "reflect"), sample - best.offset
    if 0 < (held := float((best.fit - best.offset).sum() / light.sum())) < 0.95:
        # Much of the light comes from beyond the frame. Scaling the result to hold it adds an error.
        error = math.hypot(best.tuning.error, (1 / held - 1) * float(light.square().mean().sqrt()))
        closed = better(closed, trial(best.offset, "edge"))
        return best if error < closed.tuning.error else solved(closed)._replace(needs_edge=True)
    return best if better(closed, best) is best else solved(closed)
