"""Alternating projections between a measured intensity and what is known of the object."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.inputs import as_field, as_real
from ..core.quantity import POSITIVE, number
from ..functional.numeric import abs2, phasor
from .ambiguities import field_error
from .lbfgs import WINDOW
from .linear import PLANE, Model, adjoint_of, centred_fft, centred_ifft, unit
from .result import Result
from .run import Run, SolverOptions

Projection = Callable[[Tensor], Tensor]
Update = Callable[[Tensor, Tensor, Projection], Tensor]
"""The next iterate from the present one, its projection on the data, and the object's projection."""

# The share of the iterations that HIO and RAAR leave to error reduction, as their iterate is no estimate.
_POLISH = 0.2
# A second start must end within this relative error of the first, unless its residual is that much larger.
_AGREEMENT, _RIVAL = 0.3, 2.0
# An offset is tried above this residual, and kept if it leaves less than this share of it.
_EXACT, _CLEARLY = 1e-3, 0.9


class StartOptions(SolverOptions, total=False):
    """`initial` is a field to start from. Otherwise the start is random, from `generator` or a fixed seed.

    A random start is checked against a second one. A given start is not.
    """

    initial: Tensor | None
    generator: torch.Generator | None


def gerchberg_saxton(
    layer: Model | None, intensity: Tensor, amplitude: Tensor, **options: Unpack[StartOptions]
) -> Result:
    """Find the field of known `amplitude` (..., h, w) that `layer` turns into `intensity` (..., H, W).

    `layer` is any linear map of fields, or None for the centred, unitary FFT. The options are `initial`,
    `generator`, `iterations`, `tolerance`, `saturation`, `max_misfit`, `strict` and `progress`. The
    intensity's `offset` is fitted, and so is its `gain`, so the amplitude may be in any unit.
    """
    known = _known("amplitude", amplitude)

    def scale(x: Tensor) -> Tensor:
        return (known * x.abs()).sum(PLANE, keepdim=True) / _norm(known) ** 2

    result = _iterate(
        "gerchberg_saxton", layer, intensity, known, lambda x: scale(x) * known * unit(x), None, options
    )
    return replace(result, estimate=known * unit(result.estimate), gain=scale(result.estimate)[..., 0] ** 2)


def error_reduction(
    layer: Model | None,
    intensity: Tensor,
    support: Tensor,
    *,
    positive: bool = False,
    **options: Unpack[StartOptions],
) -> Result:
    """Find a field that is zero outside the mask `support` and, if `positive`, real and not negative.

    The step is `x ← S M x`, with `M` the projection on the data and `S` that on the support. The other
    arguments are those of `gerchberg_saxton`.
    """
    return _iterate("error_reduction", layer, intensity, *_supported(support, positive), None, options)


def hybrid_input_output(
    layer: Model | None,
    intensity: Tensor,
    support: Tensor,
    *,
    positive: bool = False,
    beta: float = 0.9,
    **options: Unpack[StartOptions],
) -> Result:
    """As `error_reduction`, but where `M x` breaks the constraint, `x ← x − β M x`. It stagnates less."""
    beta = number("beta", beta, POSITIVE)

    def update(x: Tensor, fitted: Tensor, project: Projection) -> Tensor:
        kept = project(fitted)
        return torch.where(kept != 0, kept, x - beta * fitted)

    return _iterate("hybrid_input_output", layer, intensity, *_supported(support, positive), update, options)


def raar(
    layer: Model | None,
    intensity: Tensor,
    support: Tensor,
    *,
    positive: bool = False,
    beta: float = 0.95,
    **options: Unpack[StartOptions],
) -> Result:
    """Relaxed averaged alternating reflections: `x ← β (x + S (2 M x − x) − M x) + (1 − β) M x`."""
    beta = number("beta", beta, POSITIVE)

    def update(x: Tensor, fitted: Tensor, project: Projection) -> Tensor:
        return beta * (x + project(2 * fitted - x)) + (1 - 2 * beta) * fitted

    return _iterate("raar", layer, intensity, *_supported(support, positive), update, options)


def _known(name: str, values: Tensor) -> Tensor:
    values = as_real(values, None, name).detach()
    if not (values.isfinite().all() and (values >= 0).all() and values.flatten(-2).any(-1).all()):
        raise ValueError(f"The {name} must be finite, not negative and not all zero.")
    return values


def _supported(support: Tensor, positive: bool) -> tuple[Tensor, Projection]:
    inside = _known("support", support) > 0
    return inside, lambda x: (x.real.clamp(min=0).to(x.dtype) if positive else x) * inside


def _norm(field: Tensor) -> Tensor:
    return abs2(field).sum(PLANE, keepdim=True).sqrt()


def _dim(image: Tensor) -> Tensor:
    """The value that a quarter of the pixels lie below."""
    return image.flatten(-2).sort(-1)[0][..., math.prod(image.shape[-2:]) // 4, None, None]


@torch.no_grad()
def _iterate(
    name: str,
    layer: Model | None,
    intensity: Tensor,
    outline: Tensor,
    project: Projection,
    update: Update | None,
    options: StartOptions,
) -> Result:
    rest: Any = dict(options)
    initial, generator = rest.pop("initial", None), rest.pop("generator", None)
    run = Run(name, rest, iterations=500)
    data = run.accept(intensity, None, 2, background="subtract")
    target, shape = data.values.clamp(min=0).sqrt(), (*data.batch, *outline.shape[-2:])
    forward, generator = layer or centred_fft, generator or torch.Generator().manual_seed(0)

    def random_phases() -> Tensor:
        turns = torch.rand(shape[-2:], generator=generator, device=generator.device).to(target.device)
        return phasor(turns, target.dtype).expand(shape)

    noise = random_phases()
    output = forward(noise * outline)
    if output.shape != target.shape or not output.is_complex():
        raise ValueError(
            f"The layer gives {output.dtype} of shape {tuple(output.shape)}, but must give a complex field "
            f"in the intensity's shape {tuple(target.shape)}. For other models use gradient_solve."
        )
    backward, probe = centred_ifft if layer is None else adjoint_of(layer, noise), noise
    for _ in range(8):  # The power method finds the layer's gain, by which the adjoint inverts it.
        probe = backward(forward(probe / _norm(probe)))
    gain, size = _norm(probe), _norm(target * data.valid)

    # An offset lies under every pixel, so it can be no more than the dimmer ones hold.
    dim = _dim(target**2)

    def better(offset: Tensor, field: Tensor, most: Tensor) -> Tensor:
        """The offset after a Gauss-Newton step on the error of the amplitudes."""
        root = (abs2(field) + offset).sqrt()
        slope = data.valid / (2 * root + 1e-2 * dim.sqrt() + 1e-15)
        step = ((target - root) * slope).sum(PLANE, keepdim=True) / _norm(slope) ** 2
        return (offset + step).clamp(0 * most, most)

    def change(field: Tensor, offset: Tensor) -> Tensor:
        wanted = (target**2 - offset).clamp(min=0).sqrt()
        return (wanted * unit(field) - field) * (data.valid | (field.abs() < wanted))

    def solve(x: Tensor, run: Run, most: Tensor) -> tuple[Tensor, Tensor]:
        wandering = 0 if update is None else math.floor(run.iterations * (1 - _POLISH))
        best, least = x, torch.full_like(size[..., 0, 0], math.inf)
        offset = most
        for _ in range(wandering):
            fitted = x + backward(change(forward(x), offset)) / gain
            estimate = project(fitted)
            offset = better(offset, field := forward(estimate), most)
            residual = (_norm(change(field, offset)) / size)[..., 0, 0]
            best, least = torch.where(data.spread(residual < least), estimate, best), least.fmin(residual)
            x = update(x, fitted, project) if update else x
            run.record(residual)
            if (blown := ~(_norm(x) * gain.sqrt() < 1e6 * size)[..., 0, 0]).any():
                run.diverged(blown)
                break
        x = project(best)
        for step in range(run.iterations - wandering):
            field = forward(x)
            if wandering + step > 2 * WINDOW:  # A random field says nothing of the offset.
                offset = better(offset, field, most)
            error = change(field, offset)
            x, residual = project(x + backward(error) / gain), (_norm(error) / size)[..., 0, 0]
            run.record(residual)
            if step >= WINDOW and wandering + step > 3 * WINDOW:
                gained = (run.history[-1 - WINDOW] ** 2 - residual**2).abs()
                run.settled = (gained <= run.tolerance * residual**2) | (residual < 1e-5)
                if run.settled.all():
                    break
        return x, offset

    unit_start = outline * size / _norm(output)
    start = noise * unit_start if initial is None else as_field(initial, shape[-2:], "initial field")
    start = start.to(noise.dtype).expand(shape)
    x, offset = solve(start, run, 0 * dim)
    # The dimmer pixels may be the object's own light, so an offset must earn its place by a better fit.
    if (lifted := run.history[-1] > _EXACT).any():
        lifted_x, found = solve(start, trial := run.trial(), dim)
        lifted = lifted & (trial.history[-1] < _CLEARLY * run.history[-1])
        x, offset = lifted_x.where(data.spread(lifted), x), found * data.spread(lifted)
        _adopt(run, trial, lifted)
    if initial is None:
        other, _ = solve(random_phases() * unit_start, trial := run.trial(), dim * data.spread(lifted))
        _compare(x, run, other, trial)
    clear = abs2(forward(torch.ones_like(noise) * outline))
    bright = _dim(clear)[..., 0, 0] > clear.mean(PLANE) / 2  # As a hologram is.
    # Plain projections stall before they have told a large offset from the object.
    run.grade(
        offset[..., 0, 0] / data.mean(target**2).to(offset),
        0.01,
        math.inf if update else 0.05,
        "takes {:.0%} of the light for an offset",
        "Subtract the camera's offset or a dark frame.",
    )
    run.note(
        bright & ((data.mean(target**2) / clear.mean(PLANE) - 1).abs() > 0.05),
        "cannot tell a gain from an offset in so evenly lit an image",
        "Subtract a dark frame, and divide by the light without the object.",
    )
    result = Result(x, **run.common(data, abs2(forward(x)) + offset), offset=offset[..., 0])
    return run.finish(result, "the layer and what is known of the object, or try another start")


def _adopt(run: Run, trial: Run, chosen: Tensor) -> None:
    """Give the `chosen` problems the history of `trial`. The shorter history repeats its last residual."""
    if chosen.any():
        steps = range(max(len(trial.history), len(run.history)))
        new, old = ([r.history[min(i, len(r.history) - 1)] for i in steps] for r in (trial, run))
        run.history = [torch.where(chosen, *pair) for pair in zip(new, old, strict=True)]
        run.settled = torch.where(chosen, trial.settled.to(chosen.device), run.settled.to(chosen.device))


def _compare(x: Tensor, run: Run, other: Tensor, trial: Run) -> None:
    """A stagnated or underdetermined estimate fits the bright pixels well, but a second start differs."""
    size, failed = _norm(x), run.failed().to(x.device)
    lost = (size == 0) | ~size.isfinite() | failed[..., None, None]  # The other checks report these.
    apart = field_error(torch.where(lost, 1, other), torch.where(lost, 1, x), shift=True, twin=True)
    rival = trial.history[-1] < _RIVAL * run.history[-1] + 1e-4
    run.fail(
        rival & (apart > _AGREEMENT),
        "ends {:.0%} apart from two random starts, so it has stagnated or the data leave the field open",
        "Try hybrid_input_output, more iterations or another start, a tighter support, or more light.",
        apart,
    )
