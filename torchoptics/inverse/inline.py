"""In-line holography: a thin object from one defocused intensity."""

import math
from collections.abc import Callable, Sequence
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
_FREE = {"phase": "phase", "absorption": "absorption", "mixed": "phase absorption"}
# A contrast suits an object that fits at most this many times better without it.
_SUITED = 1.25
# An absorber's total variation is not raised once held-out pixels are within this share of the fringes.
_PREDICTED = 0.15


def _background(data: Data, contrast: Contrast) -> Tensor:
    return data.values.mean(PLANE) if contrast == "phase" else median(data.values.flatten(-2))


class _HologramFit:
    """The phase and absorption at a distance `z`, for a hologram whose incident intensity is `level`."""

    def __init__(
        self,
        data: Data,
        level: Tensor,
        grid: Grid,
        wavelength: float,
        z: Tensor,
        medium_index: float,
        boundary: Boundary,
    ) -> None:
        self.data, self.image = data, data.values / data.spread(level)
        self.layer = AngularSpectrum(grid, wavelength, z, medium_index=medium_index, boundary=boundary)
        self.smooth = CosineFilter(grid, data.values)
        self.boost = self.smooth.boost(wavelength_within(wavelength, medium_index) * data.spread(z.abs()), 10)

    def start(self, weight: float) -> State:
        zero = torch.zeros_like(self.image)
        return {"phase": zero, "absorption": zero, "weight": zero[..., 0, 0] + weight}

    def exponent(self, state: State) -> Tensor:
        return torch.complex(-state["absorption"], self.smooth(state["phase"], self.boost))

    def predict(self, state: State) -> Tensor:
        return abs2(self.layer(self.exponent(state).exp()))

    def problem(self, used: Tensor) -> LeastSquares:
        against, batch = amplitude_residual(self.image.unsqueeze(-3), used.unsqueeze(-3)), self.data.batch

        def residuals(state: State) -> list[Tensor]:
            logarithm = self.exponent(state)
            rough = [
                variation_residual(part, batch, state["weight"])[0]
                for part in (logarithm.imag, logarithm.real)
            ]
            amplified = logarithm.real.clamp(min=0) / math.sqrt(self.image.shape[-2:].numel())
            return [against(abs2(self.layer(logarithm.exp())).unsqueeze(-3)), amplified, *rough]

        return LeastSquares(residuals, batch, {}, 1)

    def trial(self, contrast: Contrast) -> tuple[State, Tensor]:
        """A short fit and its loss. It has a weight of its own, as without one every distance fits."""
        whole = self.problem(self.data.valid)
        state = whole.solve(_quiet(), self.start(2e-3), _FREE[contrast])
        return state, whole.loss(state)

    def gain_if_mixed(self, run: Run, state: State) -> Tensor:
        """How many times better a mixed object fits. Losses far below that of no object are all as good."""
        whole = self.problem(self.data.valid)
        mixed, floor = whole.solve(run.trial(), state, _FREE["mixed"], 25), 1e-4 * whole.loss(self.start(0))
        return (whole.loss(state) + floor) / (whole.loss(mixed) + floor)


def _quiet() -> Run:
    return Run("inline_holography", {}, 40, 3e-3)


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

    def best(self, low: float, high: float, contrast: Contrast = "mixed") -> tuple[Tensor, Tensor, Tensor]:
        """The best distance, its score, and whether it is at an end of the range.

        With a `contrast` it may be a harmonic of the opposite one's rings, at twice their distance.
        """
        steps = max(16, math.ceil(8 * (high - low) / self.depth))
        check_array("The focus search", (steps, _RINGS), "Search a narrower range")
        coarse = torch.linspace(low, high, steps, dtype=torch.float64, device=self.lags.device)
        index = self.score(coarse, contrast).argmax(-1)
        at_end = (index == 0) | (index == steps - 1)
        return *self._peak(coarse[index], coarse[1] - coarse[0], contrast), at_end

    def focus(self, search: Sequence[float], fit_at: Callable[[Tensor], _HologramFit]) -> Tensor:
        ends = [number("Each end of search", end, LENGTH) for end in search]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(f"search must be the (nearest, furthest) distance, got {search!r}.")
        distance, score, at_end = self.best(ends[0], ends[1])
        if (lost := at_end | (score < _SIGNIFICANT)).any():
            raise RetrievalError(
                f"No focus stands out between {ends[0]:g} and {ends[1]:g} m{which(lost)}. Search another "
                "range, and check the wavelength and the pixel size."
            )
        if self.contrast == "mixed":
            return distance
        sharper, own = self._peak(distance, 0.05 * distance[..., None], self.contrast)
        if (other := own < score / 2).any():
            # A strong object has rings of its own, which can outshine those of its distance.
            second, own, at_end = self.best(ends[0], ends[1], self.contrast)
            # The opposite contrast's harmonic, at twice its distance, fits well too.
            if (rival := other & ~at_end & (own >= _SIGNIFICANT) & (second < 1.5 * distance)).any():
                fit = fit_at(second)
                rival = rival & (fit.gain_if_mixed(_quiet(), fit.trial(self.contrast)[0]) < _SUITED)
            sharper, other = second.where(rival, sharper), other & ~rival
        if other.any():
            raise RetrievalError(
                f"The fringes match {float(distance[other][0]):.4g} m, but not with "
                f"contrast={self.contrast!r}{which(other)}. Use contrast='mixed'."
            )
        return sharper


@torch.no_grad()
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
    rings = _Rings(data, grid, wavelength_within(wavelength, medium_index), contrast)
    level = _background(data, contrast)
    return rings.focus(search, lambda z: _HologramFit(data, level, grid, wavelength, z, medium_index, "edge"))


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
    rings = _Rings(data, grid, wavelength_within(wavelength, medium_index), contrast)
    if incident is not None:
        level = data.values.new_full(data.batch, number("incident", incident, POSITIVE))
    else:
        level = _background(data, contrast)

    def fit_at(z: Tensor) -> _HologramFit:
        return _HologramFit(data, level, grid, wavelength, z, medium_index, boundary)

    z = rings.focus(search, fit_at) if search is not None else _given(distance, data, rings, run, fit_at)
    fit = fit_at(z)
    tested, image = held_out_tiles(data, 3), fit.image
    whole, most = fit.problem(data.valid), fit.problem(data.valid & ~tested)
    tried = [most.solve(run, fit.start(weight), _FREE[contrast], 100)]
    for _ in range(2 if weight else 0):
        tried.append(most.solve(run, tried[-1] | {"weight": 3 * tried[-1]["weight"]}, _FREE[contrast], 20))
    fringes = image - image.mean(PLANE, keepdim=True)
    errors = [data.total((fit.predict(s) - image) ** 2 * tested) for s in tried]
    state = best = pick(tried, errors)
    if contrast == "absorption":
        # More weight fills in held-out tiles better, but wears down opaque edges, so it must clearly help.
        enough = _PREDICTED**2 * data.total(fringes**2 * tested)
        state = pick(tried, [(1.05**raised * error).maximum(enough) for raised, error in enumerate(errors)])
    score = unexplained(data, fit.predict(state) - image, fringes, tested)
    state = whole.solve(run, state, _FREE[contrast])
    if contrast != "mixed":
        gain = fit.gain_if_mixed(run, state)
        if ((gain > _SUITED) & (best["weight"] > state["weight"])).any():
            # Under the lesser weight, a free phase also takes up noise.
            gain = gain.minimum(fit.gain_if_mixed(run, whole.solve(run.trial(), best, _FREE[contrast])))
        what = f"fits {{:.1f}} times better without contrast={contrast!r}"
        run.grade(gain, _SUITED, 1.6, what, "Use contrast='mixed'.")
    found = run.common(data, fit.predict(state) * data.spread(level))
    suspects = f"the distance, the wavelength, the pixel size, contrast={contrast!r} and the background"
    result = HologramResult(fit.exponent(state).exp(), **found, distance=z)
    return run.finish(result, suspects, (score, 0.5, 0.9))


def _given(
    distance: Any, data: Data, rings: _Rings, run: Run, fit_at: Callable[[Tensor], _HologramFit]
) -> Tensor:
    """A hologram can be fitted at any distance, so it takes its rings to suggest another.

    A strong object has rings of its own, so a given distance that fits clearly better stands.
    """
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
    if wrong.any():
        given, other = (fit_at(each).trial(rings.contrast)[1] for each in (z, found * z.sign()))
        wrong = wrong & (other < _SUITED * given)
    advice = "Check the distance, the wavelength, the pixel size and contrast, or autofocus with search=."
    run.fail(wrong, "was given distance={:g} m, but the fringes match {:.4g} m", advice, z, found)
    return z
