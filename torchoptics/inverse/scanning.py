"""Scanning ptychography: an object and its probe, from the far fields of overlapping spots."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.grid import Grid, as_grid
from ..core.inputs import as_field
from ..core.quantity import LENGTH, number
from ..functional.numeric import abs2, centred, soft_step
from ..limits import check_array
from .data import Data
from .exposures import about_mean, expose, ramp, steady
from .least_squares import LeastSquares, State, pick
from .linear import PLANE, centred_ifft
from .result import ScanResult
from .run import Run, SolverOptions
from .verdict import held_out_tiles, unexplained

_SPREAD = {"gain": 0.1, "offset": 0.003, "shift": 1.0, "warp": 3.0}
# Keeps the root of a dark pixel smooth, as a share of the mean intensity.
_FLOOR = 1e-3
_TRIAL_SPOTS = 25
_SUSPECTS = (
    "the positions, their order, signs and unit, the pixel size, and that the spots overlap by over half"
)


class _Scan:
    """The patterns of a state, in FFT order. `places` (K, 2) are the probe window's corners, in pixels."""

    def __init__(self, measured: Tensor, places: Tensor, shape: tuple[int, ...]) -> None:
        self.root = (measured.clamp(min=0) + _FLOOR).sqrt()
        self.window, self.shape = measured.shape[-2:], shape
        corner, self.outward = places.round(), about_mean(places, -2) / about_mean(places, -2).abs().max()
        rows, columns = (
            corner[:, i, None].long() + torch.arange(n).to(places.device) for i, n in enumerate(self.window)
        )
        self.index = (rows[:, :, None] * shape[1] + columns[:, None]).flatten()
        self.fraction = places - corner

    def errors(self, state: State) -> Tensor:
        """Each spot's way from its given place: a stretch and turn of the whole scan, and its own error."""
        return self.outward @ state["warp"] + about_mean(state["shift"], -2)

    def __call__(self, state: State) -> Tensor:
        patches = state["object"].flatten(-2).index_select(-1, self.index).unflatten(-1, (-1, *self.window))
        moved = torch.fft.fft2(state["probe"]).unsqueeze(-3) * ramp(
            self.fraction + self.errors(state), self.window
        )
        far = abs2(torch.fft.fft2(torch.fft.ifft2(moved) * patches, norm="ortho"))
        return expose(far, about_mean(state["gain"]), state["offset"])

    def dose(self, probe: Tensor) -> Tensor:
        """The light that each pixel of the object gets, as a share of the most."""
        light = abs2(probe).unsqueeze(-3).expand(*probe.shape[:-2], *self.root.shape[-3:]).flatten(-3)
        total = light.new_zeros((*light.shape[:-1], math.prod(self.shape))).index_add(-1, self.index, light)
        return (total / total.amax(-1, keepdim=True)).unflatten(-1, self.shape)

    def fit(
        self, run: Run, state: State, used: Tensor, free: str, iterations: int | None = None
    ) -> tuple[State, Tensor]:
        """The fitted state and its loss. Dimly lit pixels of the object take longer steps."""
        step = (self.dose(state["probe"]) + 0.03).rsqrt()
        weight = used / math.sqrt(self.root.shape[-3:].numel())

        def residuals(state: State) -> list[Tensor]:
            model = self(state | {"object": state["object"] * step})
            return [((model + _FLOOR).clamp(min=_FLOOR / 10).sqrt() - self.root) * weight]

        problem = LeastSquares(residuals, self.root.shape[:-3], _SPREAD, len(self.fraction))
        state = problem.solve(run, state | {"object": state["object"] / step}, free, iterations)
        return state | {"object": state["object"] * step}, problem.loss(state)


def _probes(mean: Tensor, grid: Grid, diameter: float | None) -> list[Tensor]:
    """Guesses with the light of the `mean` pattern: pinholes, and beams before and after their focus."""
    y, x = (c.to(mean) for c in Grid(grid.shape, grid.spacing).coordinates())
    fy, fx = (f.to(mean) for f in grid.frequencies())
    # The radius that holds most of the light is that of a focusing lens.
    squared = (fy**2 + fx**2).expand(grid.shape)
    bright = mean > 0.2 * mean.amax(PLANE, keepdim=True)
    edge = (2 * (squared * bright).sum(PLANE, keepdim=True) / bright.sum(PLANE, keepdim=True)).sqrt()
    edge, guesses = edge.clamp(min=1 / min(grid.extent)), []
    for width in [diameter] if diameter else [min(grid.extent) / 4, min(grid.extent) / 2.2]:
        disc = soft_step((width / 2 - torch.hypot(y, x)) / max(grid.spacing))
        guesses.append(disc * (mean.sum(PLANE, keepdim=True) / disc.square().sum()).sqrt() + 0j)
        curve = math.pi * width / (2 * edge) * squared
        guesses += [centred_ifft(torch.polar(mean.sqrt(), sign * curve)) for sign in (1, -1)]
    return [*guesses, centred_ifft(mean.sqrt() + 0j)]


def _start(measured: Tensor, probe: Tensor, shape: tuple[int, ...]) -> State:
    batch = measured.shape[:-3]
    return steady(measured) | {
        "object": probe.new_ones((*batch, *shape)),
        "probe": probe.expand(*batch, -1, -1),
        "warp": measured.new_zeros((*batch, 2, 2)),
    }


def _best_probe(run: Run, measured: Tensor, used: Tensor, places: Tensor, guesses: list[Tensor]) -> Tensor:
    """The guess that does best on a few spots in the middle of the scan."""
    near = about_mean(places, -2).norm(dim=-1).argsort(stable=True)[:_TRIAL_SPOTS]
    measured, used = measured[..., near, :, :], used[..., near, :, :]
    places = places[near] - places[near].amin(0)
    shape = tuple(
        n + math.ceil(far) for n, far in zip(measured.shape[-2:], places.amax(0).tolist(), strict=True)
    )
    scan = _Scan(measured, places, shape)
    tried = [
        scan.fit(run.trial(), _start(measured, probe, shape), used, "object probe", 12) for probe in guesses
    ]
    return pick(*zip(*tried, strict=True))["probe"]


@torch.no_grad()
def scanning_ptychography(
    patterns: Tensor,
    grid: Grid,
    positions: Any,
    *,
    probe: Tensor | None = None,
    probe_diameter: float | None = None,
    **options: Unpack[SolverOptions],
) -> ScanResult:
    """The object, probe and positions, from far fields `|F{P(r − r_k) O(r)}|²` (..., K, H, W).

    The result has the grid's spacing, and its middle is that of the scan. Where no light fell, it is 0.

    Args:
        patterns: With zero frequency at `(H // 2, W // 2)`. Each gets a gain and an offset of its own.
        grid: The sampling of the probe at the object. For pixels of pitch `p` at a distance `z`, the spacing
            is `λ z / (H p)`. The probe should fill at most half of its width.
        positions: (K, 2), the probe's (y, x) on the object in metres. They may be off by a pixel or two.
        probe: A field (H, W) to start from. By default several pinholes and focused beams are tried.
        probe_diameter: Its rough width in metres, which shortens that search.
        options: As in `SolverOptions`. A `background` is subtracted.
    """
    run = Run("scanning_ptychography", options, tolerance=2e-2)
    data = run.accept(patterns, as_grid(grid).shape, 3, background="subtract")
    values, spacing = data.values, torch.tensor(grid.spacing, dtype=torch.float64, device=data.values.device)
    given = torch.as_tensor(positions, dtype=torch.float64, device=values.device)
    if given.shape != (values.shape[-3], 2) or not given.isfinite().all():
        raise ValueError(
            f"positions must be finite, of shape ({values.shape[-3]}, 2), got {tuple(given.shape)}."
        )
    middle = (given.amax(0) + given.amin(0)) / 2
    reach = ((given - middle) / spacing).amax(0).ceil()
    places = ((given - middle) / spacing + reach).to(values.dtype)
    gaps = torch.cdist(places, places).topk(min(2, len(places)), largest=False)[0][:, -1]
    if not 0.5 <= float(gaps.mean()) < min(grid.shape):
        raise ValueError(
            f"Neighbouring positions are {float(gaps.mean()):.3g} pixels of {grid.spacing[0]:.3g} m apart, "
            "so the spots do not overlap or do not move. Give positions in metres, and check the pixel size."
        )
    shape = tuple(n + 2 * int(far) for n, far in zip(grid.shape, reach, strict=True))
    check_array("The object", (*data.batch, *shape), "Use fewer positions")
    level = data.level()
    measured, valid = (torch.fft.ifftshift(each, PLANE) for each in (values / level, data.valid))
    tested = held_out_tiles(data, 4)
    used, scan = valid & ~torch.fft.ifftshift(tested, PLANE), _Scan(measured, places, shape)
    if probe is None:
        width = None if probe_diameter is None else number("probe_diameter", probe_diameter, LENGTH)
        probe = _best_probe(
            run, measured, used, places, _probes((values / level).mean(-3).clamp(min=0), grid, width)
        )
    else:
        probe = as_field(probe, grid.shape, "probe").to(values.device, (values[..., :0] + 0j).dtype)
        if not (probe.isfinite().all() and probe.any()):
            raise ValueError("The probe must be finite, and not all zero.")
        probe = probe / abs2(probe).mean(PLANE, keepdim=True).sqrt()
    state, everything = _start(measured, probe, shape), "object probe " + " ".join(_SPREAD)
    for free, iterations in (("object", 6), ("object probe gain", 20), (everything, 50)):
        state = scan.fit(run, state, used, free, iterations)[0]
    root, model = (
        torch.fft.fftshift(t, PLANE) for t in (scan.root, (scan(state) + _FLOOR).clamp(min=0).sqrt())
    )
    score = unexplained(data, model - root, root - root.mean(-3, keepdim=True), tested)
    state = scan.fit(run, state, valid, everything)[0]
    return run.finish(_result(run, data, scan, state, level, given, spacing), _SUSPECTS, (score, 0.2, 0.35))


def _result(
    run: Run, data: Data, scan: _Scan, state: State, level: Tensor, given: Tensor, spacing: Tensor
) -> ScanResult:
    """Object and probe can trade a factor and a phase ramp. The object is left at 1 on average, untilted."""
    field, probe, dose = state["object"], state["probe"], scan.dose(state["probe"])
    for dim in PLANE:
        slope = (dose * field * field.roll(1, dim).conj()).sum(PLANE, keepdim=True).angle()
        field, probe = (
            each * torch.exp(sign * slope * centred(each.shape[dim]).to(slope).reshape(-1, *[1] * (-dim - 1)))
            for each, sign in ((field, -1j), (probe, 1j))
        )
    factor = (field * dose).sum(PLANE, keepdim=True).sgn() * (field.abs() * dose).sum(PLANE, keepdim=True)
    factor = factor / dose.sum(PLANE, keepdim=True)
    return ScanResult(
        field / factor * (dose > 0.02),
        **run.common(data, torch.fft.fftshift(scan(state), PLANE) * level),
        gain=about_mean(state["gain"]).exp(),
        offset=state["offset"] * level[..., 0, 0],
        probe=probe * factor * level[..., 0, :, :].sqrt(),
        positions=given + scan.errors(state) * spacing,
    )
