"""Phase-shifting interferometry: a phase from interferograms whose reference is stepped."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from ..functional.padding import middle
from .data import Data, median
from .exposures import about_mean, moved, reported, steady
from .least_squares import LeastSquares, State, pick
from .result import PhaseShiftResult
from .run import Run, SolverOptions
from .verdict import from_the_others, unexplained, white_noise

_SPREAD = {"error": 0.3, "gain": 0.1, "offset": 0.02, "shift": 1.0}
_SAMPLES = 64
# Shifts are kept if they leave less than this share of the loss.
_MOVED = 0.8
_SUSPECTS = "steps and the order of the frames, and that nothing moved between them"


def _design(state: State) -> Tensor:
    """(..., K, 3): each frame's share of a pixel's level and of the two parts of its fringe."""
    steps = state["steps"] + about_mean(state["error"])
    waves = torch.stack([torch.ones_like(steps), steps.cos(), -steps.sin()], -1)
    return waves * about_mean(state["gain"]).exp()[..., None]


def _inverse(design: Tensor) -> Tensor:
    return torch.linalg.solve(design.mT @ design + 1e-7 * torch.eye(3).to(design), design.mT)


def _parts(state: State, frames: Tensor) -> tuple[Tensor, Tensor]:
    """The three parts (..., 3, N) of the pixels `frames` (..., K, N), and the frames that they predict."""
    design, offset = _design(state), about_mean(state["offset"])[..., None]
    parts = _inverse(design) @ (frames - offset)
    return parts, design @ parts + offset


def _fringes(parts: Tensor) -> Tensor:
    return torch.complex(*parts[..., 1:, :].unbind(-2))


def _calibrate(run: Run, data: Data, frames: Tensor, state: State) -> tuple[State, Tensor]:
    """The steps, gains, offsets and shifts that fit best, and whether the fringes suffice to tell them.

    Wrong ones leave a residual, and also print the fringes on the level and on the fringes' own amplitude.
    """
    cuts = [slice(None, None, math.ceil(n / _SAMPLES)) for n in frames.shape[-2:]]
    # A shift brings in what lay outside the window, so the rim is left out.
    valid = torch.zeros_like(data.valid[..., 0, :, :])
    inner = [n - 2 * min(2, n // 16) for n in frames.shape[-2:]]
    middle(valid, inner).copy_(middle(data.valid.all(-3), inner))
    some, valid = frames[..., cuts[0], cuts[1]], valid[..., cuts[0], cuts[1]].flatten(-2)[..., None, :]
    y, x = (torch.linalg.vander(torch.linspace(-1, 1, n).to(some), N=min(n, 3)) for n in some.shape[-2:])
    some = some.flatten(-2)
    smooth = torch.linalg.qr(torch.kron(y, x) * valid.mT)[0]
    changing = about_mean(about_mean(some, -2), -1) * valid
    power, vectors = torch.linalg.eigh(changing @ changing.mT)

    turn = _fringes(_parts(state, some)[0]).sgn() * valid[..., 0, :]
    rich = (power[..., -2] > 0.05 * power[..., -1]) & (turn.mean(-1).abs() < 0.6)
    size = changing.square().mean((-2, -1), keepdim=True).sqrt() * rich[..., None, None]

    def residuals(state: State) -> list[Tensor]:
        seen = some
        if "slopes" in state:
            seen = state["seen"] + (about_mean(state["shift"], -2)[..., None] * state["slopes"]).sum(-2)
        parts, fit = _parts(state, seen)
        swing = (parts[..., 1:, :].square().sum(-2) + 1e-12).sqrt()
        even = torch.stack([parts[..., 0, :], swing], -2) * valid * (size / swing.mean(-1)[..., None, None])
        return [(fit - seen) * valid / _SAMPLES, (even - even @ smooth @ smooth.mT) / _SAMPLES]

    def linearised(state: State) -> State:
        """Moving whole frames is slow, so the fit sees their samples to first order about its last shifts."""
        shift = about_mean(state["shift"], -2)
        here, *near = (
            moved(frames, -shift - shift.new_tensor(nudge))[..., cuts[0], cuts[1]].flatten(-2)
            for nudge in ((0, 0), (0.02, 0), (0, 0.02))
        )
        slopes = (torch.stack(near, -2) - here[..., None, :]) / 0.02
        return state | {"seen": here - (shift[..., None] * slopes).sum(-2), "slopes": slopes}

    problem = LeastSquares(residuals, data.batch, _SPREAD, some.shape[-2])
    # The two strongest principal components are the cosine and sine of the steps, up to a turn and a sign.
    guess = torch.atan2(vectors[..., -2], vectors[..., -1])
    trials = [state | {"steps": torch.where(rich[..., None], guess, state["steps"])}, state]
    trials = [
        problem.solve(r, s, "error gain offset") for r, s in zip((run.trial(), run), trials, strict=True)
    ]
    best = pick(trials, [2 * problem.loss(trials[0]), problem.loss(trials[1])])
    enough = _MOVED * problem.loss(best)

    def shaken(state: State) -> State:
        for _ in range(4):
            state = problem.solve(run.trial(), linearised(state), "error gain offset shift")
            if (problem.loss(state) > enough).all():
                break
        return state

    if some.shape[-2] > 3:  # Three frames fit any shifts.
        guessed, told = shaken(trials[0]), shaken(state)
        rivals = [{name: each[name] for name in best} for each in (best, guessed, told)]
        best = pick(rivals, [enough, 2 * problem.loss(guessed), problem.loss(told)])
    found, given = best["steps"] + about_mean(best["error"]), state["steps"]
    both = torch.stack([found, -found])
    agreement = torch.exp(1j * (both.diff() - given.diff())).real.sum(-1)
    found = torch.where((agreement[0] >= agreement[1])[..., None], found, -found)
    found = given + torch.exp(1j * (found - found[..., :1] - given + given[..., :1])).angle()
    return best | {"steps": found, "error": state["error"], "shift": about_mean(best["shift"], -2)}, rich


@torch.no_grad()
def phase_shifting(
    frames: Tensor, steps: Any = None, *, refine: bool = True, **options: Unpack[SolverOptions]
) -> PhaseShiftResult:
    """The fringes `b exp(iφ)` (..., H, W) of interferograms `g_k (a + b cos(φ + δ_k)) + o_k` (..., K, H, W).

    With a `background`, which is the same series without the object, the result is the object's transmission.

    Args:
        frames: At least three interferograms.
        steps: `δ` (K,) in radians. By default they divide one turn evenly. Their sign sets that of the phase.
        refine: Whether to fit the steps, each frame's gain `g` and offset `o` and, from four frames up, its
            small shift. With a fringe or more in view, the given steps need not be near the true ones.
        options: As in `SolverOptions`.

    >>> phase = torch.linspace(0, 9, 32).expand(32, 32)
    >>> frames = 2 + torch.cos(phase + torch.tensor([0, 1.4, 3.3, 4.6])[:, None, None])
    >>> [round(step, 1) for step in phase_shifting(frames).steps.tolist()]
    [0.0, 1.4, 3.3, 4.6]
    """
    run = Run("phase_shifting", options, iterations=60)
    data = run.accept(frames, None, 3, background="keep")
    values, empty, count = data.values, run.background(data), data.values.shape[-3]
    given = torch.arange(count) * (2 * math.pi / count) if steps is None else torch.as_tensor(steps)
    zero, level = values.new_zeros((*data.batch, count)), data.level()
    if given.shape != (count,) or not given.isfinite().all():
        raise ValueError(f"There are {count} frames, so steps must be {count} finite numbers, got {steps!r}.")
    state = steady(values) | {"steps": zero + given.to(zero), "error": zero}
    if count < 3 or (torch.linalg.svdvals(_design(state))[..., -1] < 0.02).any():
        raise ValueError(
            f"At least three steps must differ by other than whole turns, got {given.tolist()} rad."
        )
    start, rich = state, torch.zeros(data.batch, dtype=torch.bool, device=values.device)
    if refine:
        state, rich = _calibrate(run, data, values / level, start)
    if shaken := bool(state["shift"].any()):
        values = moved(values, -state["shift"])
    pixels = (values / level).flatten(-2)
    parts, fit = _parts(state, pixels)
    if count > 3 and not data.valid.all():
        for _ in range(8):  # The other frames stand in for a clipped one.
            parts, fit = _parts(state, torch.where(data.valid.flatten(-2), pixels, fit))
    fit, design = fit.view_as(values) * level, _design(state)
    field = _fringes(parts).unflatten(-1, values.shape[-2:]) * level[..., 0, :, :]
    run.record(data.mean((fit - values) ** 2).sqrt() / level.reshape(data.batch))
    run.settled = run.settled | (not refine)
    _check_noise(run, values, field, _inverse(design))
    if empty is not None:
        if empty.shape[-3:] != values.shape[-3:]:
            raise ValueError(
                f"The background must be a series of {count} frames too, got {tuple(empty.shape)}."
            )
        reference = phase_shifting(
            empty, steps, refine=refine, saturation=math.inf, strict=run.strict
        ).estimate
        field = torch.where(reference == 0, 0, field / reference)
    if count == 3:
        run.note(
            ~rich,
            "cannot check the steps, as three frames with few fringes fit any",
            "Add a frame or a tilt.",
        )
    own = (design * _inverse(design).mT).sum(-1)[..., None, None]
    score = unexplained(data, (fit - values) / (1 - own).clamp(min=0.1), from_the_others(values))
    found = run.common(data, moved(fit, state["shift"]) if shaken else fit) | reported(state, level)
    return run.finish(PhaseShiftResult(field, **found, steps=state["steps"]), _SUSPECTS, (score, 0.1, 0.3))


def _check_noise(run: Run, frames: Tensor, field: Tensor, inverse: Tensor) -> None:
    """Fine fringes pass for noise in the frames, but not in their amplitude."""
    swing = field.abs()
    noise = torch.minimum(
        white_noise(swing), white_noise(frames).mean(-1) * inverse[..., 1:, :].norm(dim=-1).mean(-1)
    )
    typical = median(swing.flatten(-2).sort(-1)[0][..., swing.shape[-2:].numel() // 2 :])
    run.grade(
        noise / typical,
        0.12,
        0.25,
        "leaves {:.2g} rad of noise in the phase",
        "Check that the fringes move between frames, and collect more light.",
    )
