"""Off-axis holography: a field from the fringes that it makes with a tilted reference wave."""

import math
from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..core.quantity import POSITIVE, number
from ..functional.filter import fourier_filter
from ..functional.numeric import abs2, centred, phasor, smooth_step
from ..functional.padding import fast_length
from ..functional.zoom import zoom_dft
from .data import Data, median
from .linear import PLANE, brightest, frequencies
from .result import OffAxisResult
from .run import Run, SolverOptions

_RINGS = 48
# A sideband has at least this many times the usual power at its distance from zero frequency.
_STANDS_OUT = 25.0


def _wrap(frequency: Tensor) -> Tensor:
    return frequency - frequency.round()


def _inner(carrier: Tensor, radius: Tensor) -> Tensor:
    """The radius of the central order, which is twice the sideband's if there is room."""
    return torch.minimum(2 * radius, carrier.norm(dim=-1) - radius) / 1.15


class _Sidebands:
    """The power spectrum of each image, scaled so that white noise shows as its variance."""

    def __init__(self, image: Tensor) -> None:
        rows, columns = (torch.hann_window(n).to(image) for n in image.shape[-2:])
        window = rows[:, None] * columns
        self.power = abs2(torch.fft.fft2((image - image.mean(PLANE, keepdim=True)) * window / window.norm()))
        self.power = self.power + 1e-12 * self.power.mean(PLANE, keepdim=True)
        self.fy, self.fx = frequencies(image.shape[-2:], image)

    def noise(self, carrier: Tensor, radius: Tensor) -> Tensor:
        """The noise's variance, from the median power away from the three orders."""
        near = torch.minimum(self.distance(carrier), self.distance(-carrier)) < radius[..., None, None]
        near = near | (self.distance(0 * carrier) < _inner(carrier, radius)[..., None, None])
        return median(self.power.flatten(-2), ~near.flatten(-2)) / math.log(2)

    def distance(self, centre: Tensor) -> Tensor:
        y, x = centre[..., None, None].unbind(-3)
        return torch.hypot(_wrap(self.fy - y), _wrap(self.fx - x))

    def rings(self, distance: Tensor) -> tuple[Tensor, Tensor]:
        """The geometric mean of the power in rings out to a `distance` of 1, and each sample's ring."""
        ring = (distance * _RINGS).long().clamp(max=_RINGS).expand_as(self.power).flatten(-2)
        level, empty = self.power.log().flatten(-2), self.power.new_zeros((*ring.shape[:-1], _RINGS + 1))
        mean = empty.scatter_add(-1, ring, level) / empty.scatter_add(-1, ring, torch.ones_like(level))
        return mean.exp(), ring

    def within(self, centre: Tensor, radius: Tensor) -> Tensor:
        """The variance that the frequencies within `radius` of `centre` give the image."""
        return (self.power * (self.distance(centre) <= radius[..., None, None])).mean(PLANE)

    def spill(self, carrier: Tensor, radius: Tensor, noise: Tensor) -> Tensor:
        """The variance above the noise just outside the sideband, judged on its outer side."""
        apart, outer = self.distance(carrier) / radius[..., None, None], self.distance(0 * carrier)
        ring = (
            (apart > 1)
            & (apart < 1.5)
            & (outer > carrier.norm(dim=-1)[..., None, None])
            & (self.distance(-carrier) > 1.5 * radius[..., None, None])
        )
        return 2 * ((self.power - noise[..., None, None]) * ring).mean(PLANE).clamp(min=0)

    def carrier(self) -> tuple[Tensor, Tensor]:
        """The frequency (..., 2) of the strongest fringes, and whether there are any."""
        radius, pixels = self.distance(self.fy.new_zeros(2)), min(self.power.shape[-2:])
        reach = max(1, pixels // 128)
        smooth = torch.fft.fftshift(self.power, PLANE).reshape(-1, *radius.shape)
        smooth = torch.fft.ifftshift(avg_pool2d(smooth, 2 * reach + 1, 1, reach), PLANE).view_as(self.power)
        usual, ring = self.rings(radius / 0.71)
        stands_out = smooth > _STANDS_OUT * usual.gather(-1, ring).view_as(smooth)
        # A sideband must be clear of zero frequency and of its own twin, which folds back at the edge.
        twin = torch.hypot(_wrap(2 * self.fy), _wrap(2 * self.fx))
        clear = torch.minimum(radius, twin) > max(0.03, 6 / pixels)
        upper = (self.fy > 0) | ((self.fy == 0) & (self.fx > 0))
        score = smooth * radius * (stands_out & clear & upper)
        near = self.distance(self._peak(score)) <= 1.5 * reach / pixels
        return self._peak(self.power * near), score.amax(PLANE) > 0

    def _peak(self, values: Tensor) -> Tensor:
        y, x = brightest(values).unbind(-1)
        return torch.stack([self.fy[y, 0], self.fx[x]], -1)

    def bandwidth(self, carrier: Tensor) -> Tensor:
        """The radius at which the sideband sinks into what surrounds it."""
        room = torch.minimum(0.6 * carrier.norm(dim=-1), _wrap(2 * carrier).norm(dim=-1) / 2)
        level, _ = self.rings(self.distance(carrier) / room[..., None, None])
        level = level[..., :_RINGS].nan_to_num(math.inf)
        low = level <= 1.5 * level.amin(-1, keepdim=True)
        return room * ((low.int().argmax(-1) + 1) / _RINGS).clamp(min=0.3)


def _wave(carrier: Tensor, like: Tensor) -> Tensor:
    y, x = (
        phasor(carrier[..., i, None].double() * centred(like.shape[i - 2], like.device), like.dtype)
        for i in (0, 1)
    )
    return y[..., None] * x[..., None, :]


def _low_pass(image: Tensor, radius: Tensor) -> Tensor:
    size = tuple(fast_length(n + min(n, 128)) for n in image.shape[-2:])
    kernel = smooth_step((1 - torch.hypot(*frequencies(size, radius)) / radius[..., None, None]) / 0.15)
    return fourier_filter(image + 0j, kernel, size, "reflect")


def _orders(image: Tensor, valid: Tensor, carrier: Tensor, radius: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sideband, the image without its fringes, and the image that the two predict."""
    wave, inner = _wave(carrier, image), _inner(carrier, radius)
    fit, order = image, torch.zeros_like(wave)
    for _ in range(2):  # Each order leaks into the others at the edges, less so once it has been taken out.
        filled = torch.where(valid, image, fit)
        plain = _low_pass(filled - 2 * order.real, inner).real
        sideband = _low_pass((filled - plain - order.conj()) * wave.conj(), radius)
        order = sideband * wave
        fit = plain + 2 * order.real
    return sideband, plain, fit


def _sharpened(carrier: Tensor, image: Tensor) -> Tensor:
    """The carrier to a sixteenth of a frequency sample."""
    step = [1 / (16 * n) for n in image.shape[-2:]]
    level = image - image.mean(PLANE, keepdim=True)
    peak = brightest(zoom_dft(level * _wave(carrier, image).conj(), 1.0, 33, step).abs())
    return carrier + (peak - 16) * carrier.new_tensor(step)


@torch.no_grad()
def off_axis_holography(
    hologram: Tensor,
    *,
    carrier: Sequence[float] | None = None,
    bandwidth: float | None = None,
    **options: Unpack[SolverOptions],
) -> OffAxisResult:
    """The field `u` (..., H, W) in a hologram `|u|² + |r|² + 2 Re(u r* exp(2πi c·x))`, from one sideband.

    With a `background`, which is a hologram without the object, the result is the object's transmission.
    Without one it keeps the phase of the optics, and its median amplitude is 1.

    Args:
        hologram: The intensity (..., H, W).
        carrier: `c` along (y, x), in cycles per pixel. By default it is found, with a positive y. The
            opposite carrier gives the opposite phase, and no hologram can tell which is right.
        bandwidth: The radius of the sideband, in cycles per pixel. By default, where it sinks into the noise.
        options: As in `SolverOptions`.

    >>> x = torch.arange(64.0)
    >>> off_axis_holography(2 + torch.cos(math.pi * (x[:, None] / 4 + x / 2))).carrier.tolist()
    [0.125, 0.25]
    """
    run = Run("off_axis_holography", options)
    data = run.accept(hologram, None, 2, background="keep")
    if min(data.values.shape[-2:]) < 16:
        raise ValueError(f"A hologram needs at least 16 rows and columns, got {tuple(hologram.shape)}.")
    image, empty = data.values, run.background(data)
    spectrum = _Sidebands(image)
    found, fringed = spectrum.carrier()
    run.fail(
        ~fringed & (carrier is None), "finds no carrier fringes", "Check that the reference is on and tilted."
    )
    found = torch.where(fringed[..., None], found, 0.25)
    centre = _sharpened(found, image) if carrier is None else _given(carrier, image).expand_as(found)
    radius = spectrum.bandwidth(centre)
    if bandwidth is not None:
        radius = torch.full_like(radius, number("bandwidth", bandwidth, POSITIVE))
        if (radius >= centre.norm(dim=-1)).any():
            raise ValueError(
                f"bandwidth={bandwidth:g} must be below the carrier, {centre.norm(dim=-1).min():.3g}."
            )
    field, plain, fit = _orders(image, data.valid, centre, radius)
    floor = spectrum.noise(centre, radius)
    strength, noise = spectrum.within(centre, radius), floor * math.pi * radius**2
    wrong = fringed & (strength < spectrum.within(found, radius) / 2)
    run.fail(wrong, "finds the fringes at another carrier", "Leave out carrier, or check its y and x.")
    jitter = (noise / (2 * (strength - noise).clamp(min=1e-30))).sqrt()
    run.grade(
        jitter,
        0.15,
        0.25,
        "leaves {:.2g} rad of noise in the phase",
        "Collect more light, or lower bandwidth.",
    )
    lost = (spectrum.spill(centre, radius, floor) / strength).sqrt()
    run.grade(
        lost,
        0.06,
        0.12,
        "cuts off {:.0%} of the field with the sideband's edge",
        "Tilt the reference further, or magnify more.",
    )
    run.record(data.mean((fit - image) ** 2).sqrt() / data.mean(image))
    if empty is None:
        field = field / median(field.abs().flatten(-2))[..., None, None]
    else:
        field = field / _reference(run, empty.expand_as(image), centre, radius)
    run.settled = torch.tensor(True)
    result = OffAxisResult(field, **run.common(data, fit), carrier=centre, bandwidth=radius)
    score = _held_out(data, fit, plain, floor, radius, centre)
    return run.finish(
        result,
        "carrier and bandwidth, and that the sideband is clear of the central order",
        (score, 0.3, 0.5),
    )


def _given(carrier: Sequence[float], like: Tensor) -> Tensor:
    value = torch.as_tensor(carrier).to(like)
    if value.shape != (2,) or not (value.abs() <= 0.5).all() or not _wrap(2 * value).any():
        raise ValueError(
            f"carrier must be (y, x) in cycles per pixel, within ±0.5 and not 0, got {carrier!r}."
        )
    return value


def _reference(run: Run, empty: Tensor, carrier: Tensor, radius: Tensor) -> Tensor:
    """The sideband of the background, kept from zero."""
    spectrum = _Sidebands(empty)
    other, fringed = spectrum.carrier()
    run.fail(
        ~fringed | (spectrum.within(carrier, radius / 2) < spectrum.within(other, radius / 2) / 2),
        "does not find the hologram's fringes in the background",
        "The background must be a hologram with the same reference beam and no object.",
    )
    wave = _orders(empty, torch.ones_like(empty, dtype=torch.bool), carrier, radius)[0]
    least = 0.02 * median(wave.abs().flatten(-2))[..., None, None] + 1e-30
    return torch.polar(wave.abs().maximum(least), wave.angle())


def _held_out(
    data: Data, fit: Tensor, plain: Tensor, noise: Tensor, radius: Tensor, carrier: Tensor
) -> Tensor:
    """A linear filter predicts a pixel from the others with its residual over one less its own weight."""
    own = math.pi * _inner(carrier, radius) ** 2
    ours, trivial = (
        (data.mean((model - data.values) ** 2) - noise * (1 - weight)) / (1 - weight) ** 2
        for model, weight in ((fit, (own + 2 * math.pi * radius**2).clamp(max=0.9)), (plain, own))
    )
    return (ours.clamp(min=0) / trivial.clamp(min=1e-30)).sqrt().clamp(max=9)
