"""The transport of intensity: a phase from how the intensity changes along the axis."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.grid import Grid, as_grid
from ..core.quantity import NON_NEGATIVE, number
from . import exposures
from .cosine import CosineFilter
from .data import Data, plane_positions, refuse_noise, wavelength_within
from .exposures import about_mean, moved
from .least_squares import LeastSquares, State
from .linear import PLANE, conjugate_gradients, roughness
from .result import Result
from .run import Run, SolverOptions
from .through_focus import SUSPECTS, TWO_PLANES, Planes, try_scales
from .verdict import unexplained, white_noise

_FURTHER = (2.0, 4.0, 6.0, 8.0, 11.0, 16.0)


class _Transport:
    """`−∇·(I ∇φ) = k ∂I/∂z`, with lengths in pixels and the intensity relative to its mean."""

    def __init__(self, grid: Grid, wavelength: float, z: Tensor, damping: float) -> None:
        reach, pixel = float(z.abs().max()), grid.cell_area**0.5
        self.weights = torch.linalg.pinv(torch.linalg.vander(z / reach, N=min(len(z.unique()), 4)))[:2]
        self.rate, self.steps = 2 * math.pi / wavelength * pixel**2 / reach, [d / pixel for d in grid.spacing]
        self.even, self.damping = CosineFilter(grid, z), damping
        laplacian = roughness(self.even.size, z, self.steps)
        self.inverse = torch.where(laplacian > 0, 1 / (laplacian + damping), 0)

    def _operator(self, phase: Tensor, lit: Tensor) -> Tensor:
        """The left side, by the flux through each side of a pixel."""
        total = self.damping * phase
        for dim, step in zip(PLANE, self.steps, strict=True):
            flux = (lit.narrow(dim, 1, lit.shape[dim] - 1) - lit.diff(dim=dim) / 2) * phase.diff(dim=dim)
            wall = torch.zeros_like(phase.narrow(dim, 0, 1))
            total = total - flux.diff(dim=dim, prepend=wall, append=wall) / step**2
        return total

    def solve(self, run: Run, images: Tensor) -> tuple[Tensor, Tensor]:
        """The intensity and phase at distance 0, by conjugate gradients about the solution for even light."""
        focused, slope = torch.einsum("kz,...zyx->k...yx", self.weights, images.double())
        source, lit = self.rate * (slope - slope.mean(PLANE, keepdim=True)), focused.clamp(min=1e-3)
        steps = conjugate_gradients(
            lambda x: self._operator(x, lit),
            torch.zeros_like(source),
            source,
            dims=2,
            divide=lambda a, b: (a / b).nan_to_num(0, 0),
            precondition=lambda x: self.even(x, self.inverse),
        )
        for _ in range(run.iterations):
            phase, left = next(steps)
            run.record((left.norm(dim=PLANE) / source.norm(dim=PLANE)).nan_to_num(0).to(images))
            run.settled = run.history[-1] <= run.tolerance / 100
            if run.settled.all():
                break
        return focused.clamp(min=0).to(images), phase.to(images)

    def clouds(self, noise: Tensor) -> Tensor:
        """The RMS phase that white `noise` in the images turns into."""
        return noise * float(self.weights[1].norm() * self.rate * self.inverse.square().mean().sqrt())

    def false_phase(self, errors: Tensor) -> Tensor:
        """The phase that each of `errors` would make of the slope, if every plane had one of its size."""
        return self.even(errors, self.inverse) * float(self.weights[1].norm() * self.rate)


def _relief(phase: Tensor) -> Tensor:
    """The variance of a phase about its best plane."""
    y, x = (torch.linspace(-1, 1, n).to(phase) for n in phase.shape[-2:])
    for tilt in (y[:, None], x):
        phase = phase - tilt * (phase * tilt).mean(PLANE, keepdim=True) / tilt.square().mean()
    return phase.var(PLANE) + 1e-12


def _aligned(run: Run, data: Data, planes: Planes, field: Tensor, images: Tensor) -> tuple[State, Tensor]:
    """The offsets and shifts with which `field` best explains the images, and the images without them."""

    def residuals(state: State) -> list[Tensor]:
        return [(planes(field, state) - images) * data.valid]

    problem = LeastSquares(residuals, data.batch, exposures.SPREAD, images.shape[-3])
    state = problem.solve(run.trial(), exposures.steady(images), exposures.FREE, 12)
    # What changes evenly along z is the signal. Offsets of that kind are left in, as the shifts are.
    offset = state["offset"] - state["offset"] @ planes.line @ planes.line.T
    images = (moved(images, -planes.shift(state)) - offset[..., None, None]) / (1 - offset[..., None, None])
    return state | {"offset": offset, "gain": (1 - offset).log()}, images


@torch.no_grad()
def transport_of_intensity(
    intensity: Tensor,
    grid: Grid,
    wavelength: float,
    distance: Any,
    *,
    medium_index: float = 1.0,
    regularization: float = 0.0,
    **options: Unpack[SolverOptions],
) -> Result:
    """The field at distance 0 from `∇·(I ∇φ) = −k ∂I/∂z`, with no light crossing the window's edges.

    `I` and its slope come from a polynomial of up to third order through the planes, which must be close
    together. Noise builds up in broad features, and `regularization` damps periods of over
    `2π/√regularization` pixels. The result is tested by propagating it, without that approximation, to each
    plane. The other arguments are those of `multi_plane`.
    """
    run = Run("transport_of_intensity", options, iterations=100)
    data = run.accept(intensity, as_grid(grid).shape, 3)
    z, within = plane_positions("distance", distance, data), wavelength_within(wavelength, medium_index)
    equation = _Transport(grid, within, z, number("regularization", regularization, NON_NEGATIVE))
    if data.too_few(0.99).any():
        raise ValueError(
            "The transport of intensity needs every pixel, and many are saturated. Use multi_plane."
        )
    refuse_noise(data)
    # As no light leaves, the planes' totals differ only by their exposures, which would pass for a lens.
    totals = data.values.mean(PLANE, keepdim=True)
    if (totals <= 0).any():
        raise ValueError("A plane of the measurement has a mean of 0 or less. Check the camera's offset.")
    images, planes = data.values / totals, Planes(grid, within, z, "edge", totals.dtype)
    state, aligned = exposures.steady(images), images
    if len(z) > 2:
        focused, phase = equation.solve(run.trial(), images)
        state, aligned = _aligned(run, data, planes, torch.polar(focused.sqrt(), phase), images)
    focused, phase = equation.solve(run, aligned)
    field = torch.polar(focused.sqrt(), phase)
    fit, level = planes(field, state), totals.mean(-3, keepdim=True)
    # Both the detail in an image and the errors of the fit can only add to what is taken for noise.
    noise = torch.minimum(white_noise(images).amin(-1), white_noise(fit - images).amax(-1))
    noise = torch.minimum(noise, white_noise(focused) / float(equation.weights[0].norm()))
    run.grade(
        equation.clouds(noise) / phase.std(PLANE).clamp(min=2e-6),
        0.3,
        0.4,
        "turns the noise into about {:.0%} of the phase that it finds",
        "Move the planes further apart, collect more light, or raise regularization.",
    )
    error = fit - images
    score = unexplained(data, error - error.mean(-3, keepdim=True), about_mean(aligned, -3))
    if len(z) > 2:
        # Stray light that changes evenly along z passes for phase. The rest of it shows how much there is.
        stray = error - torch.einsum("ij,...jyx->...iyx", planes.line @ planes.line.T, error)
        run.grade(
            (_relief(equation.false_phase(stray)).sum(-1) / (len(z) - 2) / _relief(phase)).sqrt(),
            0.2,
            0.3,
            "may owe {:.0%} of the phase that it finds to stray light or noise",
            "Give a background, raise regularization, or use multi_plane on planes further apart.",
        )
        # Rays cannot tell planes further apart from a stronger phase, but diffraction can.
        doubtful, size = score > 0.08, field.abs()
        if equation.damping and doubtful.any():  # A start without its broad phase favours larger distances.
            phase = _Transport(grid, within, z, 0.0).solve(run.trial(), aligned)[1]
        try_scales(run, data, grid, within, z, doubtful, _FURTHER, lambda s: torch.polar(size, phase / s))
    run.note((score >= 0) & (len(z) < 3), *TWO_PLANES)
    state["gain"] = state["gain"] + totals[..., 0, 0].log()
    found = run.common(data, fit * totals) | planes.reported(state, level)
    advice = f"{SUSPECTS}. If the planes are far apart, use multi_plane"
    return run.finish(Result(field * level[..., 0, :, :].sqrt(), **found), advice, (score, 0.15, 0.33))
