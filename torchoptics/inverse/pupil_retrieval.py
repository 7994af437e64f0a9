"""A pupil from the images of a point through focus."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from ..core.grid import Grid, as_grid
from ..core.quantity import INDEX, NA, NON_NEGATIVE, WAVELENGTH, choice, count, number
from ..focus import FocusPSF, FreeDipole, GibsonLanni
from ..instruments.microscope import Microscope
from . import exposures
from .data import misfit, plane_positions, refuse_noise
from .free_pupil import FreeMask, Opening, coefficients
from .least_squares import State
from .point_model import Objective, PointModel
from .pupil_fit import PupilFit
from .pupil_report import fitted_pupil, fitted_stack
from .result import PupilResult
from .run import Run, SolverOptions
from .verdict import held_out_tiles
from .windows import Windows, cut, find_beads, find_point

Width = float | Literal["fit"]
# A setting is wrong if setting it free leaves less than this share of the loss.
_MUCH_BETTER = 0.8
_SUSPECTS = "the planes' distances and order, na, the pixel size, obscuration, and that one point is in view"


@torch.no_grad()
def retrieve_pupil(
    stack: Tensor,
    grid: Grid,
    wavelength: float,
    na: float,
    defocus: Any,
    *,
    medium_index: float = 1.0,
    modes: int = 37,
    mask_size: int | None = None,
    smoothness: float = 1e-3,
    blur: Width = "fit",
    planes: Sequence[int] | slice | None = None,
    window: int | None = None,
    pixels: Literal["auto", "point", "area"] = "auto",
    obscuration: float = 0.0,
    aperture: Tensor | None = None,
    axial_blur: Width | None = None,
    seeing: Width | None = None,
    bandwidth: float = 0.0,
    vectorial: bool = False,
    layers: GibsonLanni | None = None,
    beads: int | Literal["all"] = 1,
    **options: Unpack[SolverOptions],
) -> PupilResult:
    """Fit `brightness · Microscope.psf() + background`, slightly blurred, to the raw images of a point.

    The pupil's amplitude may fade or grow outwards, and each plane has its own gain, offset and small shift.

    Args:
        stack: (..., Z, H, W), with its background and camera offset.
        grid: Its sampling: at the object for a microscope, and on the sensor for a telescope.
        wavelength: In vacuum, in metres.
        na: The numerical aperture, which for a telescope is half its diameter over its focal length.
        defocus: (Z,), as `Microscope` takes it. An error in the common origin shows as Noll 4, 11, ...
        medium_index: The refractive index of the immersion.
        modes: Fit Noll 4 to this.
        mask_size: Also fit amplitude and phase for each pixel of a mask this many across.
        smoothness: The weight of the masks' squared gradient.
        blur: The standard deviation in metres of a Gaussian that stands for the bead's size and for
            vibration, or "fit". With 0 the model is the bare PSF, alike in
            every plane, and the pupil takes up what it can.
        planes: Fit only these. `fit` and `correlation` cover the others too, as a test.
        window: Fit this many pixels across, about the point. By default, as many as the blur fills.
        pixels: As for `Microscope`.
        obscuration: The share of the diameter that is blocked. The modes are then annular Zernike modes.
        aperture: The open share (M, N) of the square around the pupil, such as `Aperture.coverage` gives.
            The modes are made orthonormal over it, in Noll's order.
        axial_blur: The standard deviation in metres of a blur along z, or "fit".
        seeing: The full width at half maximum of a Kolmogorov blur, in the grid's units, or "fit". By default
            it is fitted if the pupil is not a full disc or `na` is below 0.1, and otherwise `axial_blur` is.
            With `blur=0` neither is.
        bandwidth: The full width in metres of a flat spectrum about `wavelength`.
        vectorial: Whether the point is a freely turning dipole, as in `FocusPSF`. It matters above NA 1.
        layers: The sample and coverslip. Their aberration is then known, and is not in the result's pupil.
        beads: How many points to find and fit together, brightest first, or "all" that stand alone, up to 20.
        options: As in `SolverOptions`. A `background` is subtracted.

    Returns:
        A result whose `estimate` is the complex pupil on `Grid(128, 2 / 128)`, in pupil radii.
    """
    run = Run("retrieve_pupil", options, tolerance=1e-2)
    data = run.accept(stack, as_grid(grid).shape, 3, background="subtract")
    z, batch = plane_positions("defocus", defocus, data), data.batch
    Microscope(grid, wavelength, na, medium_index=medium_index)  # Refuses impossible optics.
    light: Any = {"polarization": FreeDipole()} if choice("vectorial", vectorial, (False, True)) else {}
    optics = Objective(
        number("wavelength", wavelength, WAVELENGTH),
        number("na", na, NA),
        number("medium_index", medium_index, INDEX),
        grid.spacing,
        choice("pixels", pixels, ("auto", "point", "area")),
        Opening(count("modes", modes, 4), z.device, obscuration, aperture),
        number("bandwidth", bandwidth, replace(NON_NEGATIVE, at_most=wavelength)),
        FocusPSF(
            grid, wavelength, na, immersion_index=medium_index, vectorial=vectorial, layers=layers, **light
        )
        if vectorial or layers is not None
        else None,
    )
    if max(grid.spacing) > 4 * optics.width and optics.shadow(float(z.abs().min())) < 8 * max(grid.spacing):
        raise ValueError(
            f"Pixels of {max(grid.spacing):g} m cannot resolve a PSF that is {optics.width:.3g} m wide. Give "
            "their size at the object: the camera's pitch over the magnification."
        )
    chosen = _chosen(planes, z)
    stacks, valid = (each.reshape(-1, *each.shape[-3:]) for each in (data.values, data.valid))
    windows = _windows(stacks[:, chosen], valid[:, chosen], optics, z[chosen].abs(), window, beads)
    refuse_noise(windows.data)
    blurs, free = _blurs(optics, blur, axial_blur, seeing)
    each = "" if blur == 0 else exposures.FREE
    size = max(32, math.isqrt(3 * modes)) if mask_size is None else count("mask_size", mask_size, 4)
    mask = FreeMask(size, optics.opening, stacks)
    furthest = float(windows.peak.abs().max()) * max(grid.spacing)
    model = PointModel(optics, mask, z[chosen], windows.values.shape[-2:], furthest)
    tested = held_out_tiles(windows.data, 3).view(1, *windows.valid.shape[1:])
    fit = PupilFit(
        model, windows, windows.valid & ~tested, free, each, number("smoothness", smoothness, NON_NEGATIVE)
    )

    start = fit.first_guess({name: value for name, value in blurs.items() if name != "axial"})
    state = fit.rough(run, start)
    if "axial" in blurs:
        state["axial"] = start["light"][:, 0] + blurs["axial"]
    state = fit.solve(run, state, 40)
    if mask_size is not None:
        state = fit.solve(run, state | {"mask": mask.start((len(stacks),))}, 30)
    score, fit = fit.score(state, tested), replace(fit, used=windows.valid)
    state = fit.solve(run, state)
    zernike, pupil = fitted_pupil(model, state, batch)
    found: dict[str, Any] = fitted_stack(fit, state, stacks, grid, z, chosen) | {
        "zernike_error": coefficients(fit.deviations(state), wavelength),
        "z_scale": _check_scales(run, fit, state, start, batch),
    }
    found["misfit"] = misfit(
        windows.data, cut(found["fit"][:, chosen], windows.corner, windows.values.shape[-2:]).flatten(1, 2)
    )
    for field, name in (("blur", "blur"), ("axial_blur", "axial"), ("seeing", "seeing")):
        found[field] = state.get(name, 0 * score).abs() * optics.width
    found = {name: value.reshape((*batch, *value.shape[1:])) for name, value in found.items()}
    run.grade(
        found["zernike_error"].norm(dim=-1) / wavelength,
        0.03,
        0.07,
        "leaves the wavefront uncertain by {:.2g} waves",
        "Collect more light, add planes, or lower modes.",
    )
    estimate = pupil(Grid(128, 2 / 128), 1.0, wavelength)
    result = PupilResult(estimate, **run.progress_of(batch, stacks), **found, zernike=zernike, pupil=pupil)
    return run.finish(result, _SUSPECTS, (score.reshape(batch), 0.12, 0.25))


def _chosen(planes: Sequence[int] | slice | None, z: Tensor) -> Tensor:
    every = torch.arange(len(z), device=z.device)
    if planes is None:
        return every
    if not isinstance(planes, slice) and any(count("A plane's index", i, 0) >= len(z) for i in planes):
        raise ValueError(f"planes must be indices below {len(z)}, got {planes!r}.")
    chosen = every[planes if isinstance(planes, slice) else list(planes)]
    if len(z[chosen].unique()) < 2:
        raise ValueError(f"planes must select at least two different distances, got {planes!r}.")
    return chosen


def _windows(
    stacks: Tensor, valid: Tensor, optics: Objective, away: Tensor, window: int | None, beads: Any
) -> Windows:
    across, pixel = 2 * optics.reach(float(away.max())), max(optics.spacing)
    shape = tuple(
        min(n, math.ceil(across / step) if window is None else count("window", window, 8))
        for n, step in zip(stacks.shape[-2:], optics.spacing, strict=True)
    )
    shadow = round(optics.shadow(float(away.min())) / pixel)
    if beads != "all" and count("beads", beads) == 1:
        return Windows.about(stacks, valid, find_point(stacks, max(2, shadow)), shape)
    near = max(3, shadow + math.ceil(4 * optics.width / pixel))
    peaks = find_beads(stacks, None if beads == "all" else beads, near, max(near, round(0.75 * max(shape))))
    return Windows.about(stacks, valid, peaks, shape)


def _blurs(
    optics: Objective, blur: Width, axial: Width | None, seeing: Width | None
) -> tuple[dict[str, float], str]:
    """The first value of each blur that there is, in diffraction widths, and the names of those to fit."""
    telescope = not optics.opening.round or optics.na < 0.1
    axial = ("fit" if blur != 0 and not telescope else 0) if axial is None else axial
    seeing = ("fit" if blur != 0 and telescope else 0) if seeing is None else seeing
    depth, coarse = optics.medium_index / optics.na, max(1.0, max(optics.spacing) / optics.width)
    given = {
        "blur": (blur, 0.2, 8),
        "axial": (axial, 0.4 * depth, 20 * depth),
        "seeing": (seeing, 2 * coarse, 1e3),
    }
    first, free = {}, []
    for name, (value, start, most) in given.items():
        allowed = replace(NON_NEGATIVE, at_most=most * optics.width)
        if value == "fit":
            first[name] = start
            free.append(name)
        elif width := number(name.replace("axial", "axial_blur"), value, allowed):
            first[name] = width / optics.width
    return first, " ".join(free)


def _check_scales(run: Run, fit: PupilFit, state: State, start: State, batch: tuple[int, ...]) -> Tensor:
    """Fail where the fit runs away from the distances or the NA given. Returns the distances' factor."""
    freed, left = fit.rescaled(run, state, start)
    stretch, zoom, left = (each.reshape(batch) for each in (freed["stretch"], freed["zoom"], left))
    suspects = "the step between planes, na, medium_index, the wavelength and the pixel size"
    run.misplaced((stretch.abs() > 0.15) & (left < _MUCH_BETTER), 1 + stretch, suspects)
    # An amplitude that fades early stands in for a smaller pupil.
    width = fit.model.mask.width(fit.model.mask(state.get("mask"), state["fading"])).reshape(batch)
    apart = torch.maximum(zoom.abs() * (left < _MUCH_BETTER), 0.6 * (1 - width))
    run.grade(apart, 0.08, 0.15, "finds that the pupil's size differs from that given", f"Check {suspects}.")
    doubtful = (torch.maximum(stretch.abs(), zoom.abs()) > 0.08) & (left < 0.95)
    run.note(doubtful, "fits somewhat better at other scales than those given", f"Check {suspects}.")
    return 1 + freed["stretch"]
