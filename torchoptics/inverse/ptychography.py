"""Fourier ptychography."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from ..core.quantity import NON_NEGATIVE, count, number
from ..functional.numeric import abs2
from ..instruments.base import Instrument
from ..pupils.pupil import Pupil
from .data import Data
from .exposures import expose
from .free_pupil import FreeMask, Opening, coefficients
from .least_squares import LeastSquares, State, pick
from .linear import PLANE
from .looks import Looks, Setup
from .losses import amplitude_residual, variation_residual
from .result import SyntheticResult
from .run import Run, SolverOptions
from .verdict import held_out_tiles, unexplained

_SPREAD = {"gain": 0.3, "offset": 0.3, "shift": 0.2, "pose": 0.5, "fading": 0.3, "mask": 0.3}
_LIGHT = "spectrum gain offset direct"
# The optics are fitted on a patch of this many pixels across, where the images are half as large again.
_PATCH = 48
# An LED within this many pupil radii of the rim may be cut by it.
_RIM = 0.15
# An array that is moved by this many pupil radii may stand for a tilted object.
_OFF_CENTRE = 0.1
_POSE_GAIN, _GOOD = 1.4, 0.3
_SUSPECTS = "the directions, their order and signs, the pupil's size, and whether the images are amplitudes"


class _Fit:
    """The object's spectrum and the optics, for `images` in units of the bright field."""

    def __init__(self, looks: Looks, images: Tensor, stray: Tensor, weight: float, state: State) -> None:
        self.looks, self.images, self.stray, self.weight = looks, images, stray, weight
        coverage = looks.coverage(state)
        self.clear = torch.zeros_like(coverage) + 0j
        self.clear[..., 0, 0] = 1
        # Frequencies that many images see take shorter steps, and those that none sees take none.
        self.step = (coverage > 0.1) * (coverage + 1).rsqrt() / math.sqrt(math.prod(looks.small))

    def start(self, state: State) -> State:
        """Dark-field images have no gradient at a clear object, so start just off it."""
        noise = torch.randn(
            self.looks.large, dtype=self.clear.dtype, generator=torch.Generator().manual_seed(0)
        )
        return state | {"spectrum": (1e-4 * noise).to(self.clear.device).expand_as(self.clear)}

    def spectrum(self, state: State) -> Tensor:
        return torch.addcmul(self.clear, state["spectrum"], self.step)

    def predict(self, state: State) -> Tensor:
        free = 1 - state["ideal"][..., 0]
        images = self.looks(self.spectrum(state), state)
        return expose(images, state["gain"] * free, state["offset"] * free * self.stray)

    def problem(self, used: Tensor) -> LeastSquares:
        against, batch = amplitude_residual(self.images, used), self.images.shape[:-3]

        def residuals(state: State) -> list[Tensor]:
            parts = [against(self.predict(state))]
            if self.weight:
                parts += variation_residual(self.looks.field(self.spectrum(state)), batch, self.weight)
            return parts

        return LeastSquares(residuals, batch, _SPREAD, self.images.shape[-3], each="direct")


def _first_light(setup: Setup, means: Tensor, modes: int) -> tuple[State, Tensor, Tensor, Tensor]:
    """The first state, the LEDs on the rim, the bright field's level, and the unit of each image's offset."""
    radius, batch = setup.tilts.norm(dim=-1), means.shape[:-1]
    rim, inside = (radius - 1).abs() < _RIM, radius <= 1 - _RIM
    level = means[..., inside].mean(-1, keepdim=True) if inside.any() else means.amax(-1, keepdim=True)
    level = level.clamp(min=means.amax(-1, keepdim=True) / 10)
    share = (means / level).clamp(min=1e-6)
    passing = share.clamp(max=1)
    state = {
        "gain": torch.where(inside, share.log().clamp(-1, 1), 0),
        "offset": torch.where(rim, 1 - passing, 0),
        "direct": passing,
        "shift": means.new_zeros((*means.shape, 2)),
        "pose": means.new_zeros((*batch, 3, 2)),
        "movable": means.new_zeros((*batch, 1, 1)),
        "ideal": means.new_zeros((*batch, 1, 1)),
        "modes": means.new_zeros((*batch, max(modes - 3, 0))),
    }
    return state, rim, level[..., None, None], torch.where(inside, 0.05, 1) * share


def _patch(images: Tensor) -> Any:
    """Of nine patches, the one in which the images differ most, or all of a small image."""
    shape = images.shape[-2:]
    if math.prod(shape) <= (1.5 * _PATCH) ** 2:
        return ...
    size, rough = [min(n, _PATCH) for n in shape], images.clamp(min=0).sqrt().diff(dim=-1).abs()
    rough = rough.reshape(-1, *rough.shape[-2:]).mean(0)
    cuts = [
        [slice(i, i + m) for i in ((n - m) * k // 4 for k in (2, 1, 3))]
        for n, m in zip(shape, size, strict=True)
    ]
    return max(((..., y, x) for y in cuts[0] for x in cuts[1]), key=lambda cut: float(rough[cut].mean()))


def _held_out(data: Data, model: Tensor, tested: Tensor) -> Tensor:
    """Each image counts by the share of it that is detail, however dim it is. The trivial model is flat."""
    root, model = data.values.clamp(min=0).sqrt(), model.clamp(min=0).sqrt()
    contrast = root - root.mean(PLANE, keepdim=True)
    size = abs2(contrast).mean(PLANE, keepdim=True).sqrt()
    size = size + 0.05 * size.amax(-3, keepdim=True)
    return unexplained(data, (model - root) / size, contrast / size, tested)


@torch.no_grad()
def fourier_ptychography(
    instrument: Instrument,
    images: Tensor,
    *,
    modes: int = 15,
    total_variation: float = 0.0,
    mask_size: int | None = 16,
    **options: Unpack[SolverOptions],
) -> SyntheticResult:
    """The complex object on the instrument's grid, and the pupil, from images (..., L, h, w).

    Each image has its own gain, offset and small shift, and the array of LEDs may be moved, turned and
    stretched. In a large field, these and the pupil are fitted on a patch. Where the instrument as given,
    with aberrations alone, predicts held-out pixels better, the result is that fit.

    Args:
        instrument: A `Microscope` with `Coherent(direction=)`, or a coherent `Telescope` with `centre=`, of
            shape (L, 2). Its grid spans the images' field, a whole number of times more finely. Its
            aperture, defocus and pupil are taken as known, and the result's pupil is further to those.
        images: Equally exposed intensities. Neighbouring pupils should overlap by half.
        modes: Fit Noll 4 to this; 0 leaves the pupil as it is.
        total_variation: The weight of the object's mean gradient per pixel.
        mask_size: Also fit the pupil's amplitude and phase on a mask this many pixels across, unless None.
        options: As in `SolverOptions`.
    """
    if not isinstance(instrument, Instrument):
        raise TypeError(f"instrument must be a Microscope or a Telescope, got {type(instrument).__name__}.")
    run = Run("fourier_ptychography", options, tolerance=2e-2)
    data = run.accept(images, None, 3, dark_planes=True)
    weight, modes = number("total_variation", total_variation, NON_NEGATIVE), count("modes", modes, 0)
    setup, opening = Setup.of(instrument, data.values), Opening(max(modes, 3), data.values.device)
    size = 16 if mask_size is None else count("mask_size", mask_size, 4)
    mask = FreeMask(max(size, math.isqrt(2 * modes) + 1), opening, data.values)
    cut, means = _patch(data.values), data.values.mean(PLANE)
    state, rim, level, stray = _first_light(setup, means, modes)
    patch, whole = Data(data.values[cut] / level, data.valid[cut], data.batch), data.values / level

    def fit_of(images: Tensor, setup: Setup) -> _Fit:
        return _Fit(Looks(setup, tuple(images.shape[-2:]), opening, mask, rim), images, stray, weight, state)

    def quick_score(tilts: Tensor) -> Tensor:
        rival = fit_of(patch.values, part._replace(tilts=tilts))
        problem = rival.problem(used)
        found = problem.solve(run.trial(), rival.start(first), "spectrum", 10)
        return _held_out(patch, rival.predict(problem.solve(run.trial(), found, _LIGHT, 10)), tested)

    cropped, first = patch.values.shape != whole.shape, state
    part = setup._replace(periodic=setup.periodic and not cropped)
    fit, tested = fit_of(patch.values, part), held_out_tiles(patch, 4)
    used, everything = patch.valid & ~tested, f"{_LIGHT} modes pose shift fading mask"
    most = fit.problem(used)
    state = most.solve(run, most.solve(run, fit.start(state), "spectrum", 12), f"{_LIGHT} modes", 45)
    # A free pose also takes up what an unfinished fit has left, so it is kept only where it helps much.
    kept = most.solve(run, state, f"{_LIGHT} modes", 25)
    posed = most.solve(run, state | {"movable": state["movable"] + 1}, f"{_LIGHT} modes pose", 25)
    state = pick([kept, posed], [most.loss(kept), _POSE_GAIN * most.loss(posed)])
    if modes > 3 and mask_size is not None:
        state |= {"mask": mask.start(data.batch), "fading": level.new_zeros((*data.batch, 2))}
    state = most.solve(run, state, everything, 30)
    # The freedom that flawed images need only adds error to those that match the instrument as given.
    ideal = first | {"ideal": first["ideal"] + 1, "gain": 0 * first["gain"], "offset": 0 * first["offset"]}
    ideal = most.solve(run.trial(), fit.start(ideal), "spectrum", 12)
    ideal = state | most.solve(run.trial(), ideal, "spectrum modes", 60)
    ideal |= {name: 0 * state[name] for name in ("mask", "fading") if name in state}
    flawed, plain = (_held_out(patch, fit.predict(each), tested) for each in (state, ideal))
    state = pick([state, ideal], [flawed, plain.where(plain <= _GOOD, math.inf)])
    score = _held_out(patch, fit.predict(state), tested)
    if (score > _GOOD).any():  # With few LEDs, an array that is turned or mirrored still fits passably.
        mirror = setup.tilts.new_tensor([1, -1])
        own, *others = (quick_score(t * m) for t in (setup.tilts, setup.tilts.flip(-1)) for m in (1, mirror))
        run.fail(
            (score > _GOOD) & (torch.stack(others).amin(0) < 0.9 * own),
            "fits better with y and x of the directions swapped, or one of them reversed",
            "Check how the array is turned.",
        )
    if cropped:
        fit = fit_of(whole, setup)
        state = fit.problem(data.valid).solve(run, fit.start(state), "spectrum", 15)
    state = fit.problem(data.valid).solve(run, state, _LIGHT if cropped else everything)

    # The gains and the object can trade a factor. The brightest images are left with a mean gain of 1.
    common = (state["gain"] * means).sum(-1, keepdim=True) / means.sum(-1, keepdim=True)
    field = fit.looks.field(fit.spectrum(state)) * (level[..., 0, :, :] * common.exp()[..., None]).sqrt()
    zernike = coefficients(state["modes"], setup.wavelength)
    pupil = Pupil(zernike)
    if "mask" in state:
        free = mask(state["mask"], state["fading"])
        pupil = Pupil(zernike, phase=free.angle(), amplitude=free.abs())
    found = run.common(data, fit.predict(state) * level)
    found["shift"] = fit.looks.shift(state)
    found |= {"gain": (state["gain"] - common).exp(), "offset": state["offset"] * stray * level[..., 0, 0]}
    result = SyntheticResult(field, **found, zernike=zernike, pupil=pupil, tilts=setup.posed(state))
    run.note(
        (result.tilts - setup.tilts).mean(-2).norm(dim=-1) > _OFF_CENTRE,
        "finds the array of LEDs off its centre, which cannot be told from a tilt of the object's phase",
        "The estimate lacks any such tilt: compare result.tilts with the directions.",
    )
    return run.finish(result, _SUSPECTS, (score, _GOOD, 0.6))
