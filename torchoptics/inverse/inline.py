"""In-line holography: a thin object from one defocused intensity."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from ..core.grid import Grid, as_grid
from ..core.quantity import LENGTH, NON_NEGATIVE, POSITIVE, choice, number
from ..functional.diffraction import defocus_path
from ..functional.numeric import abs2, phasor
from ..functional.padding import Boundary
from ..limits import check_array
from ..propagation.angular_spectrum import AngularSpectrum
from .cosine import CosineFilter
from .data import Data, checked, expands_to, median, refuse_noise, wavelength_within, which
from .least_squares import LeastSquares, State, pick
from .linear import PLANE, centred_fft
from .losses import amplitude_residual, variation_residual
from .result import HologramResult, RetrievalError
from .run import Run, SolverOptions
from .verdict import held_out_tiles, unexplained

Contrast = Literal["phase", "absorption", "mixed"]

_RINGS = 4096
# Ring patterns weaker than this many standard deviations of chance are not believed.
_SIGNIFICANT = 6.0


class _Rings:
    """A hologram's power spectrum is modulated by `1 ∓ cos 2χ`, with `χ = 2π z (1/λ − f_z)`."""

    def __init__(self, data: Data, grid: Grid, wavelength: float, contrast: Contrast) -> None:
        choice("contrast", contrast, ("phase", "absorption", "mixed"))
        self.contrast: Contrast = contrast
        image = data.values.double()
        rows, columns = (
            torch.hann_window(n, dtype=image.dtype, device=image.device).sqrt() for n in grid.shape
        )
        power = abs2(centred_fft((image - image.mean(PLANE, keepdim=True)) * rows[:, None] * columns))
        fy, fx = grid.frequencies(image.device)
        radius = (fy**2 + fx**2).sqrt()
        used = (radius > 2 / min(grid.extent)) & (radius < min(0.5 / max(grid.spacing), 1 / wavelength))
        radius, level = radius[used], (power[..., used] + 1e-12 * power.mean(PLANE)[..., None]).log()
        trend = torch.linalg.qr(torch.linalg.vander((radius / radius.max()).log(), N=4))[0]
        level = level - level @ trend @ trend.T
        lag = -defocus_path(1 / wavelength, (wavelength * radius) ** 2, carrier=False)
        # Rings fade outwards, into noise and off the sensor.
        weight = 1 - (radius / radius.max()) ** 2
        level = level * weight / (level.std(-1, keepdim=True) * weight.norm())
        self.lags = torch.linspace(0, float(lag.max()), _RINGS, dtype=image.dtype, device=image.device)
        ring = (lag / lag.max() * (_RINGS - 1)).round().long()
        self.profile = level.new_zeros(*data.batch, _RINGS).index_add(-1, ring, level).float()
        self.depth = 1 / float(lag.max())

    def score(self, distance: Tensor, contrast: Contrast = "mixed") -> Tensor:
        """How strongly the rings of each `distance` (..., N) show, in standard deviations of chance."""
        waves = phasor(2 * distance[..., None] * self.lags, torch.float32)
        match = (waves @ self.profile.to(waves.dtype)[..., None])[..., 0]
        return {"phase": -match.real, "absorption": match.real, "mixed": match.abs()}[contrast]

    def _peak(self, middle: Tensor, reach: Tensor | float, contrast: Contrast) -> tuple[Tensor, Tensor]:
        near = middle[..., None] + torch.linspace(-1, 1, 81).to(middle) * reach
        score, place = self.score(near, contrast).max(-1)
        return near.gather(-1, place[..., None])[..., 0], score

    def best(self, low: float, high: float) -> tuple[Tensor, Tensor, Tensor]:
        """The best distance, its score, and whether it is at an end of the range.

        The search ignores the contrast: the rings of the opposite one have a harmonic at twice the distance.
        """
        steps = max(16, math.ceil(8 * (high - low) / self.depth))
        check_array("The focus search", (steps, _RINGS), "Search a narrower range")
        coarse = torch.linspace(low, high, steps, dtype=torch.float64, device=self.lags.device)
        index = self.score(coarse).argmax(-1)
        return *self._peak(coarse[index], coarse[1] - coarse[0], "mixed"), (index == 0) | (index == steps - 1)

    def focus(self, search: Sequence[float]) -> Tensor:
        ends = [number("Each end of search", end, LENGTH) for end in search]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(f"search must be the (nearest, furthest) distance, got {search!r}.")
        distance, score, at_end = self.best(*ends)
        if (lost := at_end | (score < _SIGNIFICANT)).any():
            raise RetrievalError(
                f"No focus stands out between {ends[0]:g} and {ends[1]:g} m{which(lost)}. Search another "
                "range, and check the wavelength and the pixel size."
            )
        if self.contrast == "mixed":
            return distance
        sharper, own = self._peak(distance, 0.05 * distance[..., None], self.contrast)
        if (other := own < score / 2).any():
            raise RetrievalError(
                f"The fringes match {float(distance[other][0]):.4g} m, but not with "
                f"contrast={self.contrast!r}{which(other)}. Use contrast='mixed'."
            )
        return sharper


def autofocus(
    hologram: Tensor,
    grid: Grid,
    wavelength: float,
    search: Sequence[float],
    *,
    contrast: Contrast = "mixed",
    medium_index: float = 1.0,
) -> Tensor:
    """The distance (...) to the object, within `search = (nearest, furthest)`, from the spectrum's rings.

    The arguments are those of `inline_holography`. If no distance stands out, it raises `RetrievalError`.
    """
    data = checked(hologram, as_grid(grid).shape, 2, math.inf)
    return _Rings(data, grid, wavelength_within(wavelength, medium_index), contrast).focus(search)


@torch.no_grad()
def inline_holography(
    hologram: Tensor,
    grid: Grid,
    wavelength: float,
    distance: Any = None,
    *,
    search: Sequence[float] | None = None,
    contrast: Contrast = "mixed",
    incident: float | None = None,
    medium_index: float = 1.0,
    boundary: Boundary = "edge",
    total_variation: float = 2e-3,
    **options: Unpack[SolverOptions],
) -> HologramResult:
    """The transmission (..., H, W) of a thin object under a plane wave, without its twin image.

    Args:
        hologram: The intensity (..., H, W), less any camera offset.
        grid: Its sampling.
        wavelength: In vacuum, in metres.
        distance: From the object to the hologram: a number, or one for each hologram.
        search: In place of `distance`, the (nearest, furthest) between which to autofocus.
        contrast: Whether the object only shifts the "phase", only shows "absorption", or is "mixed".
            No object amplifies.
        incident: The intensity without the object. By default the hologram's mean for a phase
            object, and otherwise its median, which suits a mostly clear field.
        medium_index: The refractive index.
        boundary: What surrounds the object.
        total_variation: The weight of the mean gradient per pixel of phase and absorption. It is raised if
            that predicts held-out pixels better.
        options: As in `SolverOptions`.
    """
    run = Run("inline_holography", options, tolerance=3e-3)
    weight = number("total_variation", total_variation, NON_NEGATIVE)
    data = run.accept(hologram, as_grid(grid).shape, 2)
    refuse_noise(data)
    if (distance is None) == (search is None):
        raise ValueError("Give either the distance, or search=(nearest, furthest) to find it.")
    within = wavelength_within(wavelength, medium_index)
    rings = _Rings(data, grid, within, contrast)
    z = rings.focus(search) if search is not None else _given(distance, data, rings, run)
    layer = AngularSpectrum(grid, wavelength, z, medium_index=medium_index, boundary=boundary)
    if incident is not None:
        level = data.values.new_full(data.batch, number("incident", incident, POSITIVE))
    else:
        level = data.values.mean(PLANE) if contrast == "phase" else median(data.values.flatten(-2))
    smooth, image = CosineFilter(grid, data.values), (data.values / data.spread(level)).unsqueeze(-3)
    boost, zero = smooth.boost(within * data.spread(z.abs()), 10), torch.zeros_like(data.values)

    def exponent(state: State) -> Tensor:
        return torch.complex(-state["absorption"], smooth(state["phase"], boost))

    def predict(logarithm: Tensor) -> Tensor:
        return abs2(layer(logarithm.exp()))

    def problem(used: Tensor) -> LeastSquares:
        against = amplitude_residual(image, used.unsqueeze(-3))

        def residuals(state: State) -> list[Tensor]:
            logarithm = exponent(state)
            rough = [
                variation_residual(part, data.batch, state["weight"])[0]
                for part in (logarithm.imag, logarithm.real)
            ]
            amplified = logarithm.real.clamp(min=0) / math.sqrt(math.prod(grid.shape))
            return [against(predict(logarithm).unsqueeze(-3)), amplified, *rough]

        return LeastSquares(residuals, data.batch, {}, 1)

    state = {"phase": zero, "absorption": zero, "weight": zero[..., 0, 0] + weight}
    tested = held_out_tiles(data, 3)
    free, whole = "phase absorption" if contrast == "mixed" else contrast, problem(data.valid)
    most = problem(data.valid & ~tested)
    tried = [most.solve(run, state, free, 40)]
    for _ in range(2 if weight else 0):
        tried.append(most.solve(run, tried[-1] | {"weight": 3 * tried[-1]["weight"]}, free, 20))
    state = pick(
        tried, [data.total((predict(exponent(s)) - image[..., 0, :, :]) ** 2 * tested) for s in tried]
    )
    error = predict(exponent(state)) - image[..., 0, :, :]
    score = unexplained(data, error, image[..., 0, :, :] - image.mean(PLANE)[..., None], tested)
    state = whole.solve(run, state, free)
    if contrast != "mixed":
        mixed = whole.solve(run.trial(), state, "phase absorption", 25)
        what = f"fits {{:.1f}} times better without contrast={contrast!r}"
        run.grade(whole.loss(state) / whole.loss(mixed), 1.25, 1.6, what, "Use contrast='mixed'.")
    found = run.common(data, predict(exponent(state)) * data.spread(level))
    suspects = f"the distance, the wavelength, the pixel size, contrast={contrast!r} and the background"
    return run.finish(HologramResult(exponent(state).exp(), **found, distance=z), suspects, (score, 0.5, 0.9))


def _given(distance: Any, data: Data, rings: _Rings, run: Run) -> Tensor:
    """One hologram can be fitted at any distance, so only its rings can show that to be wrong."""
    z = torch.as_tensor(distance, dtype=torch.float64, device=data.values.device).detach()
    if not expands_to(z.shape, data.batch) or not (z.isfinite() & (z != 0)).all():
        raise ValueError(
            f"distance must be finite, not zero, and one number or one for each of {data.batch} holograms, "
            f"got {z.tolist()}."
        )
    z = z.expand(data.batch)
    # At the far end, the finest fringes have spread over four times the sensor's width.
    furthest = rings.depth * min(max(data.values.shape[-2:]) / 2, _RINGS / 8)
    found, score, at_end = rings.best(min(float(z.abs().min()) / 3, rings.depth), furthest)
    wrong = ~at_end & (score > 1.2 * _SIGNIFICANT) & (rings.score(z.abs()[..., None])[..., 0] < score / 2)
    advice = "Check the distance, the wavelength, the pixel size and contrast, or autofocus with search=."
    run.fail(wrong, "was given distance={:g} m, but the fringes match {:.4g} m", advice, z, found)
    return z
