"""A solver for any differentiable forward model."""

import math
from typing import Literal, Unpack

import torch
from torch import Tensor

from ..core.inputs import as_real
from ..core.quantity import NON_NEGATIVE, count, number
from ..functional.numeric import abs2
from . import exposures
from .exposures import about_mean, expose, moved
from .least_squares import LeastSquares, State
from .linear import Model, without_noise
from .losses import amplitude_residual, data_term, variation
from .result import Result
from .run import Run, SolverOptions


def gradient_solve(
    layer: Model,
    measurement: Tensor,
    initial: Tensor,
    *,
    loss: Literal["amplitude", "gaussian", "poisson"] = "amplitude",
    total_variation: float = 0.0,
    batch_dims: int = 0,
    refine: bool = False,
    **options: Unpack[SolverOptions],
) -> Result:
    """Find the `x` for which `layer(x)` matches `measurement`, by L-BFGS.

    Args:
        layer: Any differentiable function of one tensor. A complex output is taken as a field, whose
            intensity was measured. An instrument's detector is left out, and no parameter of it changes.
        measurement: Intensities (..., H, W).
        initial: The start, real or complex, in the shape of `x`. If it is zero, `x` should be of order 1.
        loss: "amplitude" is `(√model − √data)²`, "gaussian" is `(model − data)²`, and "poisson" the deviance.
        total_variation: The weight of the mean gradient of `x` per pixel, over the RMS of `initial`.
        batch_dims: How many leading dimensions of `initial` and `measurement` list independent problems.
        refine: Whether to fit how the images of a stack (..., Z, H, W) differ in gain, offset and small
            shift. Leave it off if `x` itself can make such differences, as a volume can.
        options: As in `SolverOptions`.

    >>> target = torch.tensor([[1.0, 4.0], [9.0, 16.0]])
    >>> gradient_solve(torch.square, target, torch.ones(2, 2)).estimate.round().tolist()
    [[1.0, 2.0], [3.0, 4.0]]
    """
    run, weight = Run("gradient_solve", options), number("total_variation", total_variation, NON_NEGATIVE)
    rank = as_real(measurement, None, "measurement").ndim - count("batch_dims", batch_dims, 0)
    if not isinstance(initial, Tensor) or not (initial.is_floating_point() or initial.is_complex()):
        raise TypeError("initial must be a floating-point or complex tensor, such as torch.ones(H, W).")
    if rank < 2 or initial.shape[:batch_dims] != measurement.shape[:batch_dims]:
        raise ValueError(
            f"With batch_dims={batch_dims}, initial {tuple(initial.shape)} and the measurement "
            f"{tuple(measurement.shape)} must share that many leading dimensions, before rows and columns."
        )
    if weight and initial.ndim - batch_dims < 2:
        raise ValueError(f"total_variation needs an image, but initial has shape {tuple(initial.shape)}.")
    if refine and rank != 3:
        raise ValueError(
            f"refine needs one stack of images for each problem, got {tuple(measurement.shape)}."
        )
    data = run.accept(measurement, None, rank, dark_planes=True)
    term, overrides = data_term(loss, data), without_noise(layer)
    size = abs2(initial.detach()).reshape(*data.batch, -1).mean(-1).sqrt()
    size = data.spread(torch.where(size > 0, size, 1.0), initial)

    def predict(x: Tensor) -> Tensor:
        output = layer(x * size, **overrides)
        if output.shape != data.values.shape:
            raise ValueError(
                f"The layer gives shape {tuple(output.shape)}, but the measurement has "
                f"{tuple(data.values.shape)}. Check the shape of initial, and the number of planes."
            )
        return abs2(output) if output.is_complex() else output

    def images(state: State) -> Tensor:
        if not refine:
            return predict(state["x"])
        shifted = moved(predict(state["x"]), about_mean(state["shift"], -2))
        return expose(shifted, about_mean(state["gain"]), about_mean(state["offset"]) * level[..., 0, 0])

    def objective(state: State) -> Tensor:
        return term(images(state)) + (weight * variation(state["x"], data.batch) if weight else 0)

    state, level = {"x": initial.detach() / size}, data.level()
    if refine:
        against, planes = amplitude_residual(data.values / level, data.valid), data.values.shape[-3]
        problem = LeastSquares(
            lambda s: [against(images(s) / level)], data.batch, exposures.SPREAD, planes, loss=objective
        )
        # A featureless start shows neither offsets nor shifts.
        state = problem.solve(run, state | exposures.steady(data.values), "x gain", 15)
        state = problem.solve(run, state, f"x {exposures.FREE}")
    else:
        reach = 0.1 * math.sqrt(initial.numel() / math.prod(data.batch))
        (state["x"],) = run.minimize(lambda x: objective({"x": x}), [state["x"]], first_step=reach)
    with torch.no_grad():
        found = run.common(data, images(state)) | (exposures.reported(state, level) if refine else {})
    result = Result(state["x"] * size, **found)
    return run.finish(result, "the layer's parameters, the start and total_variation")
