"""Differential phase contrast: a weak object from images that are each lit through half of the condenser."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.grid import Grid, as_grid
from ..core.quantity import NA, NON_NEGATIVE, WAVELENGTH, number
from ..functional.numeric import abs2, soft_step
from ..functional.padding import crop, fast_length
from . import exposures
from .data import refuse_noise
from .exposures import about_mean, expose, ramp
from .least_squares import LeastSquares, State
from .linear import PLANE, frequencies
from .result import Result
from .run import Run, SolverOptions
from .verdict import from_the_others, held_out_tiles, unexplained, white_noise

_HALVES = (math.pi / 2, -math.pi / 2, 0.0, math.pi)
_SUSPECTS = (
    "halves and the order of the images, na and the pixel size, and that the object is weak and in focus"
)


def weak_object_transfer(fy: Tensor, fx: Tensor, halves: Tensor, inner: float, outer: float) -> Tensor:
    """How images (K) respond to absorption and to phase (2), at frequencies in FFT order and in pupil radii.

    With `C(f) = ∫ S(s) P(s) P(s + f) ds / ∫ S P ds`, these are `−C(f) − C(−f)` and `i C(f) − i C(−f)`.
    """
    radius, cell = torch.hypot(fy, fx), float(max(fy[1], fx[1]))
    pupil = soft_step((1 - radius) / cell)
    ring = soft_step((min(outer, 1) - radius) / cell) * (soft_step((radius - inner) / cell) if inner else 1)
    lit = ring * soft_step((fy * halves.sin()[:, None, None] + fx * halves.cos()[:, None, None]) / cell)
    overlap = torch.fft.fft2(lit / lit.sum(PLANE, keepdim=True)).conj() * torch.fft.fft2(pupil)
    ahead, behind = (torch.fft.ifft2(each).real for each in (overlap, overlap.conj()))
    return torch.stack([-(ahead + behind) + 0j, 1j * (ahead - behind)], 1)


def differential_phase_contrast(
    images: Tensor,
    grid: Grid,
    wavelength: float,
    na: float,
    halves: Any = None,
    *,
    condenser_na: float | None = None,
    inner_na: float = 0.0,
    regularization: float | None = None,
    **options: Unpack[SolverOptions],
) -> Result:
    """The transmission `exp(−μ + iφ)` (..., H, W) of a weak object, from images (..., K, H, W).

    Each image is `1 + H_μ ∗ μ + H_φ ∗ φ`, with a gain, an offset and a small shift of its own.

    Args:
        images: Two or more, of which four are usual. Two opposite halves show no slope across their axis.
        grid: Their sampling, at the object.
        wavelength: In vacuum, in metres.
        na: The objective's numerical aperture.
        halves: (K,) radians from +x towards +y: the side to which each image's light travels. By default
            +y, −y, +x and −x. Turning all by π reverses the phase, and no image can tell which is right.
        condenser_na: The largest `n sin θ` of the light; by default `na`.
        inner_na: The least, if the source is half of a ring.
        regularization: The weight of the squared gradient, per pupil radius. By default it follows the noise.
        options: As in `SolverOptions`.
    """
    run = Run("differential_phase_contrast", options, iterations=60, tolerance=1e-2)
    data = run.accept(images, as_grid(grid).shape, 3)
    values, count = data.values, data.values.shape[-3]
    angles = torch.as_tensor(_HALVES[: count - count % 2] if halves is None else halves)
    if angles.shape != (count,) or count < 2 or not angles.isfinite().all():
        raise ValueError(
            f"There are {count} images. Give two or more, and an angle in halves for each, got {halves!r}."
        )
    cutoff = number("na", na, NA) / number("wavelength", wavelength, WAVELENGTH)
    inner = number("inner_na", inner_na, NON_NEGATIVE) / na
    outer = 1.0 if condenser_na is None else number("condenser_na", condenser_na, NA) / na
    if inner >= min(outer, 1):
        raise ValueError(f"inner_na={inner_na:g} must be below both na and condenser_na.")
    if 2 * cutoff * max(grid.spacing) > 1 or cutoff * min(grid.extent) < 3:
        raise ValueError(
            f"Pixels of {max(grid.spacing):g} m do not suit na={na:g}. They must be at most "
            f"{0.5 / cutoff:.3g} m at the object, and the images several times that wide."
        )
    refuse_noise(data)
    size = tuple(fast_length(n + n // 4) for n in grid.shape)
    # The transfer reaches twice as far as the pupil, so it is worked out on a wider band and then cut.
    fy, fx = frequencies([2 * n for n in size], values, [d * cutoff / 2 for d in grid.spacing])
    rows, columns = (torch.fft.fftfreq(size[0]) * size[0]).round().long(), slice(size[1] // 2 + 1)
    transfer = weak_object_transfer(fy, fx, angles.to(values), inner, outer)
    transfer, squared = transfer[..., rows, columns], fy[rows] ** 2 + fx[columns] ** 2
    level = values.mean(PLANE, keepdim=True)
    scaled, apart = values / level, from_the_others(values) / level
    if regularization is None:
        noise = white_noise(scaled).square().mean(-1)
        band = min(1.0, math.pi * cutoff**2 * grid.cell_area)
        weight = 1e-3 + band * noise / (data.mean(apart**2) - noise).clamp(min=noise / 10 + 1e-20)
    else:
        weight = values.new_full(data.batch, number("regularization", regularization, NON_NEGATIVE))
    damping = data.spread(weight) * squared + 0.01 * float(squared[1, 0])
    step = (abs2(transfer).sum(0) + damping).rsqrt()

    def spectra(state: State) -> Tensor:
        return torch.fft.rfft2(state["object"]) * step

    def predict(state: State, spectra: Tensor) -> Tensor:
        shift, offset = about_mean(state["shift"], -2), about_mean(state["offset"])
        seen = (transfer * spectra.unsqueeze(-4)).sum(-3) * ramp(shift, size, real=True)
        contrast = crop(torch.fft.irfft2(seen, size), grid.shape)
        return expose(1 + contrast * (1 - offset[..., None, None]), state["gain"], 0 * offset)

    def fitted(state: State, used: Tensor, free: str, iterations: int | None = None) -> State:
        def residuals(state: State) -> list[Tensor]:
            both, pixels = spectra(state), math.prod(grid.shape)
            rough = both * (2 * damping / (math.prod(size) * pixels)).sqrt()
            return [(predict(state, both) - scaled) * used / math.sqrt(pixels), rough]

        spread = exposures.SPREAD | {"gain": 0.01}
        return LeastSquares(residuals, data.batch, spread, count).solve(run, state, free, iterations)

    tested = held_out_tiles(data)
    state = {"object": values.new_zeros((*data.batch, 2, *size))} | exposures.steady(values)
    state = fitted(state, data.valid & ~tested, "object", 10)
    state = fitted(state, data.valid & ~tested, "object " + (exposures.FREE if count > 2 else ""), 25)
    score = unexplained(data, predict(state, spectra(state)) - scaled, apart, tested)
    state = fitted(state, data.valid, "object")
    absorption, phase = crop(torch.fft.irfft2(spectra(state), size), grid.shape).unbind(-3)
    field = torch.polar((-absorption).exp(), phase - phase.mean(PLANE, keepdim=True))
    advice = "The weak-object model then makes the phase too small. Match the sample's index more closely."
    run.grade(data.mean(apart**2).sqrt(), 0.3, math.inf, "finds a contrast of {:.0%} RMS", advice)
    if count < 3:
        what = "cannot check two images, or see slopes across their axis"
        run.note(torch.ones_like(score, dtype=torch.bool), what, "Add the other two halves.")
    found = run.common(data, predict(state, spectra(state)) * level)
    found |= exposures.reported(state | {"gain": state["gain"] + level[..., 0, 0].log()}, level)
    return run.finish(Result(field, **found), _SUSPECTS, (score, 0.3, 0.45 if count > 2 else math.inf))
