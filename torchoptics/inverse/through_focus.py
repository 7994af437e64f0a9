"""A field from its intensities in several planes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.grid import Grid, as_grid
from ..core.quantity import NON_NEGATIVE, number
from ..functional.diffraction import defocus_path, plan_angular_spectrum, tapered_samples
from ..functional.numeric import abs2
from ..functional.padding import Boundary, crop, fast_length, middle, pad
from ..propagation.angular_spectrum import AngularSpectrum
from . import exposures
from .cosine import CosineFilter
from .data import Data, plane_positions, refuse_noise, shared_with_neighbours, wavelength_within
from .exposures import about_mean, expose, ramp
from .least_squares import LeastSquares, State, pick
from .linear import frequencies
from .losses import amplitude_residual, variation_residual
from .result import Result
from .run import Run, SolverOptions
from .verdict import beyond_doubt, from_the_others, held_out_tiles, unexplained

SUSPECTS = "the distances and their order, the wavelength, the pixel size and any camera offset"
TWO_PLANES = "cannot check two planes, as a field can be found for any two", "Add a third."
_ALIKE = (
    "cannot confirm its result, as the planes hardly differ on the held-out pixels",
    "Move the planes further apart, or collect more light.",
)
_SCALED_BY = "the distances, the wavelength, medium_index and the pixel size"
_SCALES, _PATCH, _GOOD = (0.55, 0.72, 1.4, 1.8), 160, 0.3
# A residual whose neighbouring pixels are less alike than this is noise. The second is the tolerance there.
_WHITE, _AT_NOISE = 0.05, 1e-2


class Planes:
    """The images (..., Z, H, W) of a field at the distances `z`, each with its gain, offset and shift."""

    def __init__(
        self, grid: Grid, wavelength: float, z: Tensor, boundary: Boundary, dtype: torch.dtype
    ) -> None:
        def padded(n: int, step: float) -> int:
            """Room for the steepest ray to leave the window, as far as that is affordable."""
            walk = float(z.abs().max()) * math.tan(math.asin(min(wavelength / (2 * step), 0.9))) / step
            size = n + min(n, math.ceil(walk) + 32)
            if boundary == "zero":  # The band limit must take none of the light of the window's own edges.
                size = max(size, tapered_samples(size, step, (n - 0.5) * step, area))
            return n if boundary == "periodic" else fast_length(size)

        area = wavelength * float(z.abs().max())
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
    # If no light is lost between the planes, their totals give their gains.
    state = exposures.steady(images) | {"gain": about_mean(images.mean((-2, -1)).clamp(min=1e-3).log())}
    smooth = CosineFilter(grid, images)
    boost = smooth.boost(within * float(z.std()), 30) - 1
    back = AngularSpectrum(grid, wavelength, -z[nearest], medium_index=medium_index, boundary=boundary)

    def started(state: State) -> State:
        start = back((images / state["gain"].exp()[..., None, None])[..., nearest, :, :].clamp(min=0).sqrt())
        return state | {"field": torch.stack([start.real, start.imag, 0 * start.real], -3)}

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

    def fitted(run: Run, state: State, free: str) -> State:
        """The fit to all pixels, with the `error` that it had before it saw the tested ones."""
        state = most.solve(run, most.solve(run, started(state), "field drift", 15), free, 35)
        error = planes(field_of(state), state) - images
        left, seen = most.residuals(state)[0], data._replace(valid=data.valid & ~tested)
        white = shared_with_neighbours(seen, left) < _WHITE * seen.mean(left**2)
        return _finished(run, whole, state, free, white & ("tolerance" not in options)) | {"error": error}

    state = fitted(run, state, everything)
    if boundary == "zero":
        # Light that leaves the window passes for gains and offsets. Keep those only if they fit better.
        trial = run.trial()
        steady = fitted(trial, exposures.steady(images), "field")
        state = _either(run, state, trial, steady, whole.loss(steady) < 1.05 * whole.loss(state))
    error, trivial = state.pop("error"), from_the_others(images)
    plain, score = unexplained(data, error, trivial, tested), beyond_doubt(data, error, trivial, tested)
    field = field_of(state)
    _check_distances(run, data, whole, state, everything)
    if len(z) > 2:
        try_scales(run, data, grid, within, z, plain > _GOOD, _SCALES, lambda _: torch.ones_like(field))
        run.note((plain > _GOOD) & (score < 0.99 * plain), *_ALIKE)
    run.note((score >= 0) & (len(z) < 3), *TWO_PLANES)
    found = run.common(data, planes(field, state) * level) | planes.reported(state, level)
    # The field takes up two planes' worth of any stray light, which adds to its error on held-out pixels.
    verdict = score, _GOOD, max(0.55, 0.5 * math.sqrt(len(z) / (len(z) - 2))) if len(z) > 2 else math.inf
    return run.finish(Result(field * level[..., 0, :, :].sqrt(), **found), SUSPECTS, verdict)


def _either(run: Run, state: State, trial: Run, other: State, chosen: Tensor) -> State:
    """The `state` of a run, but for the `chosen` problems the `other` one of a trial, and how that ended."""
    run.settled = torch.where(chosen, trial.settled, run.settled)
    if chosen.any():
        run.record(torch.where(chosen, trial.history[-1], run.history[-1]))
    return pick([state, other], [chosen.float(), (~chosen).float()])


def _finished(run: Run, problem: LeastSquares, state: State, free: str, white: Tensor) -> State:
    """The last fit. It stops sooner where the residual is `white`, as it then mostly fits the noise."""
    if white.all():
        usual, run.tolerance = run.tolerance, _AT_NOISE
        state, run.tolerance = problem.solve(run, state, free), usual
        return state
    found = problem.solve(run, state, free)
    if not white.any():
        return found
    trial = Run(run.name, {}, run.iterations, _AT_NOISE)
    return _either(run, found, trial, problem.solve(trial, state, free), white)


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

    def fit(scale: float, field: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        planes = Planes(Grid(shape, grid.spacing), wavelength, scale * z[::every], "edge", images.dtype)
        problem = LeastSquares(lambda s: [against(planes(s["field"], s))], data.batch, {}, len(z))
        state = problem.solve(run.trial(), exposures.steady(images) | {"field": field}, "field", steps)
        return problem.loss(state), state["field"]

    losses, fields = zip(*(fit(s, middle(first_field(s), shape), 15) for s in scales), strict=True)
    least, best = torch.stack(losses).min(0)
    if not (wrong := doubtful & (least < 0.8 * losses[0])).any():
        return
    # Planes further apart are fitted more quickly, right or not. So the lead must outlast a longer fit, in
    # which the given distances still leave a good part of the planes' differences.
    given = fit(1.0, fields[0], 60)[0]
    wrong &= given > 0.08**2 * against(images.mean(-3, keepdim=True)).square().sum((-3, -2, -1))
    for index in best[wrong].unique().tolist():
        wrong &= (best != index) | (fit(scales[index], fields[index], 60)[0] < 0.8 * given)
    run.misplaced(wrong, least.new_tensor(scales)[best], _SCALED_BY)
