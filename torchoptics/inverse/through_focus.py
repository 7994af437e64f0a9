"""A field from its intensities in several planes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.grid import Grid, as_grid
from ..core.quantity import NON_NEGATIVE, number
from ..functional.diffraction import defocus_path, plan_angular_spectrum
from ..functional.numeric import abs2
from ..functional.padding import Boundary, crop, fast_length, middle, pad
from ..propagation.angular_spectrum import AngularSpectrum
from . import exposures
from .cosine import CosineFilter
from .data import Data, plane_positions, refuse_noise, wavelength_within
from .exposures import about_mean, expose, ramp
from .least_squares import LeastSquares, State
from .linear import frequencies
from .losses import amplitude_residual, variation_residual
from .result import Result
from .run import Run, SolverOptions
from .verdict import from_the_others, held_out_tiles, unexplained

SUSPECTS = "the distances and their order, the wavelength, the pixel size and any camera offset"
TWO_PLANES = "cannot check two planes, as a field can be found for any two", "Add a third."
_SCALED_BY = "the distances, the wavelength, medium_index and the pixel size"
_SCALES, _PATCH, _GOOD = (0.55, 0.72, 1.4, 1.8), 160, 0.3


class Planes:
    """The images (..., Z, H, W) of a field at the distances `z`, each with its gain, offset and shift."""

    def __init__(
        self, grid: Grid, wavelength: float, z: Tensor, boundary: Boundary, dtype: torch.dtype
    ) -> None:
        def padded(n: int, step: float) -> int:
            """Room for the steepest ray to leave the window, as far as that is affordable."""
            walk = float(z.abs().max()) * math.tan(math.asin(min(wavelength / (2 * step), 0.9))) / step
            return n if boundary == "periodic" else fast_length(n + min(n, math.ceil(walk) + 32))

        self.size = padded(grid.shape[0], grid.spacing[0]), padded(grid.shape[1], grid.spacing[1])
        self.shape, self.boundary = grid.shape, boundary
        self.kernel = plan_angular_spectrum(
            self.size,
            grid.spacing,
            z.new_full((1, 1), wavelength),
            z.view(-1, 1, 1),
            dtype,
            boundary=boundary,
        ).kernel
        self.waves = (z / wavelength).to(dtype)[:, None, None]
        fy, fx = (wavelength * f for f in frequencies(self.size, self.waves, grid.spacing))
        self.lag = 2 * math.pi * defocus_path(1.0, fy**2 + fx**2, carrier=False)
        self.along = (z / z.abs().max()).to(dtype)[:, None]
        self.line = torch.linalg.qr(torch.linalg.vander(z / z.abs().max(), N=2))[0].to(dtype)

    def shift(self, state: State) -> Tensor:
        """Each plane's own shift, and the `drift` that grows evenly with the distance, if there is one."""
        own = state["shift"] - self.line @ (self.line.T @ state["shift"])
        return own + state["drift"].unsqueeze(-2) * self.along if "drift" in state else own

    def __call__(self, field: Tensor, state: State) -> Tensor:
        # All planes share one spectrum, so this is quicker than `fourier_filter`, forwards and backwards.
        spectrum = torch.fft.fft2(pad(field, self.size, self.boundary)).unsqueeze(-3) * self.kernel
        if (shift := self.shift(state)).requires_grad or shift.any():
            spectrum = spectrum * ramp(shift, self.size)
        if "stretch" in state:
            phase = state["stretch"][..., None, None, None] * self.waves * self.lag
            spectrum = spectrum * torch.complex(phase.cos(), phase.sin())
        images = abs2(crop(torch.fft.ifft2(spectrum), self.shape))
        return expose(images, about_mean(state["gain"]), about_mean(state["offset"]))

    def reported(self, state: State, level: Tensor) -> dict[str, Any]:
        return exposures.reported(state, level) | {"shift": self.shift(state)}


@torch.no_grad()
def multi_plane(
    intensity: Tensor,
    grid: Grid,
    wavelength: float,
    distance: Any,
    *,
    medium_index: float = 1.0,
    boundary: Boundary = "edge",
    total_variation: float = 0.0,
    **options: Unpack[SolverOptions],
) -> Result:
    """The field (..., H, W) at distance 0, from intensities (..., Z, H, W) at each `distance` (Z,).

    It minimises the amplitude loss, as multi-plane Gerchberg-Saxton does, but by L-BFGS and with larger
    steps for broad phase features, on which projections stall. Each plane has its own gain, offset and small
    shift. `medium_index` and `boundary` are those of `AngularSpectrum`, and the other arguments those of
    `gradient_solve`.
    """
    run = Run("multi_plane", options, tolerance=3e-3)
    data = run.accept(intensity, as_grid(grid).shape, 3)
    z, within = plane_positions("distance", distance, data), wavelength_within(wavelength, medium_index)
    weight = number("total_variation", total_variation, NON_NEGATIVE)
    refuse_noise(data)
    level, nearest = data.level(), int(z.abs().argmin())
    images, planes = data.values / level, Planes(grid, within, z, boundary, data.values.dtype)
    # As no light is lost between the planes, their totals give their gains.
    state = exposures.steady(images) | {"gain": about_mean(images.mean((-2, -1)).clamp(min=1e-3).log())}
    smooth = CosineFilter(grid, images)
    boost = smooth.boost(within * float(z.std()), 30) - 1
    back = AngularSpectrum(grid, wavelength, -z[nearest], medium_index=medium_index, boundary=boundary)
    start = back((images / state["gain"].exp()[..., None, None])[..., nearest, :, :].clamp(min=0).sqrt())
    state["field"] = torch.stack([start.real, start.imag, 0 * start.real], -3)
    # Light that fills the window has no edges to show its tilt, which then only moves the planes along.
    rim = torch.cat([images[..., 0, :], images[..., -1, :], images[..., 0], images[..., -1]], -1)
    if boundary != "zero" and (rim.mean((-2, -1)) > 0.5).all():
        state["drift"] = images.new_zeros((*data.batch, 2))

    def field_of(state: State) -> Tensor:
        real, imaginary, broad = state["field"].unbind(-3)
        return torch.complex(real, imaginary) * torch.exp(1j * smooth(broad, boost))

    def problem(used: Tensor) -> LeastSquares:
        against = amplitude_residual(images, used)

        def residuals(state: State) -> list[Tensor]:
            field = field_of(state)
            return [against(planes(field, state)), *variation_residual(field, data.batch, weight)]

        return LeastSquares(residuals, data.batch, exposures.SPREAD, len(z))

    tested, everything = held_out_tiles(data), "field drift " + (exposures.FREE if len(z) > 2 else "")
    most, whole = problem(data.valid & ~tested), problem(data.valid)
    state = most.solve(run, most.solve(run, state, "field drift", 15), everything, 35)
    score = unexplained(data, planes(field_of(state), state) - images, from_the_others(images), tested)
    state = whole.solve(run, state, everything)
    _check_distances(run, data, whole, state, everything)
    if len(z) > 2:
        try_scales(run, data, grid, within, z, score > _GOOD, _SCALES, lambda _: torch.ones_like(start))
    run.note((score >= 0) & (len(z) < 3), *TWO_PLANES)
    field = field_of(state)
    found = run.common(data, planes(field, state) * level) | planes.reported(state, level)
    # The field takes up two planes' worth of any stray light, which adds to its error on held-out pixels.
    verdict = score, _GOOD, max(0.55, 0.5 * math.sqrt(len(z) / (len(z) - 2))) if len(z) > 2 else math.inf
    return run.finish(Result(field * level[..., 0, :, :].sqrt(), **found), SUSPECTS, verdict)


def _check_distances(run: Run, data: Data, problem: LeastSquares, state: State, free: str) -> None:
    """The fit hides an error in the distances behind broad, false phase. So free their scale."""
    start = state | {"stretch": data.values.new_zeros(data.batch)}
    freed = problem.solve(run.trial(iterations=20), start, f"stretch {free}")
    stretch, left = freed["stretch"], problem.loss(freed) / problem.loss(state)
    wrong = ((stretch.abs() > 0.02) & (left < 0.6)) | ((stretch.abs() > 0.1) & (left < 0.95))
    run.misplaced(wrong, 1 + stretch, _SCALED_BY)


def try_scales(
    run: Run,
    data: Data,
    grid: Grid,
    wavelength: float,
    z: Tensor,
    doubtful: Tensor,
    scales: Sequence[float],
    first_field: Callable[[float], Tensor],
) -> None:
    """Distances that are far out of scale hold the fit in a local minimum. So try some afresh, on a patch."""
    if not doubtful.any():
        return
    shape, every = [min(n, _PATCH) for n in grid.shape], math.ceil(len(z) / 7)
    images, valid = (middle(each[..., ::every, :, :], shape) for each in (data.values, data.valid))
    images = images / images.mean((-2, -1), keepdim=True)
    against, scales = amplitude_residual(images, valid), (1.0, *scales)

    def loss_at(scale: float) -> Tensor:
        planes = Planes(Grid(shape, grid.spacing), wavelength, scale * z[::every], "edge", images.dtype)
        problem = LeastSquares(lambda s: [against(planes(s["field"], s))], data.batch, {}, len(z))
        start = exposures.steady(images) | {"field": middle(first_field(scale), shape)}
        return problem.loss(problem.solve(run.trial(), start, "field", 15))

    losses = [loss_at(scale) for scale in scales]
    least, best = torch.stack(losses).min(0)
    run.misplaced(doubtful & (least < 0.8 * losses[0]), least.new_tensor(scales)[best], _SCALED_BY)
