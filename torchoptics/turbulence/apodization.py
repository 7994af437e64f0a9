"""The field in one disc that puts the most energy into another."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.bessel import bessel_j
from ..core.grid import Grid, as_grid
from ..core.inputs import checked
from ..core.quantity import LENGTH, Value, choice
from ..core.values import Values
from ..functional.imaging import plan_convolution
from ..functional.numeric import abs2, phasor
from ..functional.padding import middle
from ..limits import check_array, warn
from .lanczos import top_eigenvector
from .media import Medium
from .reversal import disc_coverage
from .split_step import SplitStep

Operator = Callable[[Tensor], Tensor]


class OptimalApodization(NamedTuple):
    """An optimal pupil field.

    Attributes:
        field: Complex128 (..., H, W) for unit power in the pupil, with its focusing phase. Cells on the rim
            hold their mean, so their share of `Σ |field|² dy dx` is a little short.
        fraction: The share (...) of that power in the target. It is differentiable; the field is not.

    >>> field, fraction = optimal_apodization(Grid(32, 2e-3), 1e-6, 1e3, 0.02, 0.02)
    >>> field.shape, round(float(fraction), 1)
    (torch.Size([32, 32]), 0.8)
    """

    field: Tensor
    fraction: Tensor


def optimal_apodization(
    grid: Grid,
    wavelength: Value,
    distance: Value,
    pupil_radius: Value,
    target_radius: Value,
    *,
    medium: Medium | Tensor | None = None,
    draw: Tensor | None = None,
    kernel: Literal["ensemble", "mean_field"] = "ensemble",
) -> OptimalApodization:
    """The top eigenfunction of `K(x, y) = ∫ E[G(x, ξ) conj G(y, ξ)] dξ` over the target, matrix-free.

    In vacuum it is Slepian's prolate function. A known medium, or a `draw` of a random one, is frozen and
    crossed by `SplitStep(grid, wavelength, distance, medium)`. A random one without a draw stands for its
    ensemble. Vacuum and ensemble are paraxial closed forms, and their target need not fit on the grid.

    Args:
        grid: The sampling of the pupil.
        wavelength: In metres.
        distance: From the pupil to the target, in metres.
        pupil_radius: In metres. Both discs are on the axis.
        target_radius: In metres.
        medium: As for `SplitStep`.
        draw: From `SplitStep.sample`.
        kernel: For an ensemble, "mean_field" takes `E[G] conj E[G]` instead. That drops the scattered light,
            and holds only in very weak turbulence.

    >>> best = optimal_apodization(Grid(64, 1e-3), 1e-6, 1e3, pupil_radius=0.02, target_radius=0.02)
    >>> round(float(best.fraction), 2)
    0.79
    """
    link = SplitStep(as_grid(grid), wavelength, distance, medium)
    a, b = checked("pupil_radius", pupil_radius, LENGTH), checked("target_radius", target_radius, LENGTH)
    given = [t for t in (draw, a, b) if isinstance(t, Tensor) and not t.is_cpu]
    v = link.resolve(
        like=(given[0] if given else link.resolve()["distance"]).new_zeros((), dtype=torch.float64)
    )
    a, b = (radius.to(v.device)[..., None, None] for radius in (a, b))
    frozen = draw is not None or ("medium" in v and not v.is_random())
    if choice("kernel", kernel, ("ensemble", "mean_field")) == "mean_field" and (frozen or "medium" not in v):
        raise ValueError('kernel="mean_field" needs a random medium, such as Turbulence, and no draw.')
    _check_pupil(grid, a)
    loss = torch.ones_like(a)
    if frozen:
        operator, start = _frozen(v, a, b, draw)
    else:
        operator, start = _paraxial(v, a, b, "medium" in v and kernel == "ensemble")
    if kernel == "mean_field":
        loss = torch.exp(
            -((2 * math.pi / v.plane("wavelength")) ** 2) * v.random_medium().ray_variance(v.slab())
        )
        if (kept := float(_host(loss).min())) < 0.9:
            _warn(
                f'kernel="mean_field" drops the scattered light, here {1 - kept:.0%} of it all, and the '
                'fraction is short by up to as much. Use kernel="ensemble".'
            )
    coverage = disc_coverage(grid, a)
    with torch.no_grad():
        root = coverage.sqrt()
        mode = operator(
            root * top_eigenvector(lambda u: root * operator(root * u), root * operator(coverage * start))
        )
        overlap = (coverage * mode * start.conj()).sum((-2, -1), keepdim=True)
        mode = (
            mode
            * torch.exp(-1j * overlap.angle())
            / mode.abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
        )
    # The quotient is stationary in the mode, so holding that fixed leaves its gradient exact.
    field, power = coverage * mode, (coverage * abs2(mode)).sum((-2, -1), keepdim=True).clamp(min=1e-300)
    fraction = (field.conj() * operator(field)).real.sum((-2, -1), keepdim=True) / power * loss
    return OptimalApodization((field / (power * grid.cell_area).sqrt()).detach(), fraction[..., 0, 0])


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def _warn(message: str) -> None:
    warn(f"optimal_apodization: {message}")


def _check_pupil(grid: Grid, a: Tensor) -> None:
    radius = _host(a)
    room = min(
        min(-float(c.min()), float(c.max())) + d / 2
        for c, d in zip(grid.coordinates(), grid.spacing, strict=True)
    )
    if radius.max() > room + max(grid.spacing) * (0.5 + 1e-6):
        raise ValueError(
            f"pupil_radius={radius.max():g} m does not fit on the grid, which has room for {room:.3g} m."
        )
    if radius.min() < 4 * max(grid.spacing):
        _warn(
            f"pupil_radius={radius.min():g} m spans too few samples. Use a spacing below "
            f"{radius.min() / 4:.3g} m."
        )


def _focus(v: Values) -> Tensor:
    y, x = v.owner.grid.coordinates(v.device)
    return phasor(-(y * y + x * x) / (2 * v.plane("wavelength") * v.plane("distance")), torch.float64)


def _frozen(v: Values, a: Tensor, b: Tensor, draw: Tensor | None) -> tuple[Operator, Tensor]:
    """`Gᴴ χ G`, and a first guess."""
    for name, radius in (("pupil_radius", a), ("target_radius", b)):
        if problem := v.in_absorber(name, _host(radius)):
            _warn(problem)
    paths, target = v.checked_paths((), None, draw), disc_coverage(v.owner.grid, b)
    held = [paths(j) for j in range(len(v.places()))].__getitem__

    def operator(field: Tensor) -> Tensor:
        return v.march(target * v.march(field, held), held, adjoint=True)

    # The ramp breaks the symmetry, in case the best mode is odd.
    y, x = v.owner.grid.coordinates(v.device)
    return operator, _focus(v) * (1 + 0.01 * (y + 2 * x) / a)


def _disc_transform(fy: Tensor, fx: Tensor) -> Tensor:
    """The Fourier transform of the unit disc."""
    frequency = (fy * fy + fx * fx + 1e-18).sqrt()
    return bessel_j(1, 2 * math.pi * frequency) / frequency


def _paraxial(v: Values, a: Tensor, b: Tensor, blurred: bool) -> tuple[Operator, Tensor]:
    """Between two lenses the kernel is a convolution: the target's transform times the coherence."""
    grid, zone = v.owner.grid, v.plane("wavelength") * v.plane("distance")
    size = tuple(2 * n - 1 for n in grid.shape)
    check_array("The kernel", v.batch_shape() + size, "Use a smaller grid or batch")
    widest = float(_host(torch.maximum(a, b) / zone).max())
    if 2 * widest * max(grid.spacing) > 1:
        _warn(
            f"the grid cannot carry the angles between the discs. Use a spacing below {0.5 / widest:.3g} m."
        )
    (dy, dx), scale = Grid(size, grid.spacing).coordinates(v.device), b / zone
    response = _disc_transform(dy * scale, dx * scale) * scale**2 * grid.cell_area
    if blurred:
        structure = (2 * math.pi / v.plane("wavelength")) ** 2 * v.random_medium().converging_structure(
            v.slab(), dy, dx
        )
        if (step := float(_host(middle(structure, (3, 3))).max()) / 2) > 2:
            _warn(
                "the light is incoherent between samples. Use a spacing below "
                f"{max(grid.spacing) * (2 / step) ** 0.6:.3g} m."
            )
        response = response * torch.exp(-structure / 2)
    blur, focus = plan_convolution(response + 0j, grid.shape), _focus(v)
    return lambda field: focus * blur(field * focus.conj()), focus
