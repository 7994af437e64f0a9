"""Phase diversity: the aberrations and an extended scene together."""

from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn import functional

from ..core.quantity import POSITIVE, count, number
from ..functional.imaging import plan_convolution
from ..functional.numeric import abs2, centred, smooth_step
from ..functional.padding import crop, pad
from ..instruments.base import Instrument
from ..instruments.illumination import Incoherent
from ..pupils.pupil import Pupil
from . import exposures
from .data import Data, differences, refuse_noise
from .exposures import about_mean, ramp
from .free_pupil import coefficients
from .least_squares import LeastSquares, State
from .linear import PLANE, roughness
from .result import WavefrontResult
from .run import Run, SolverOptions

# The share of the differences between the images that must be more than noise.
_LEAST_SIGNAL = 0.1


@torch.no_grad()
def phase_diversity(
    instrument: Instrument,
    images: Tensor,
    *,
    diversity: Tensor | None = None,
    modes: int = 15,
    regularization: float = 3e-3,
    **options: Unpack[SolverOptions],
) -> WavefrontResult:
    """The scene (..., H, W) and the aberrations, from images (..., Z, H, W) with known differences.

    For any trial wavefront the best scene is a Wiener filter of the images, so only the modes are searched.
    A scene explains most of any images, so `misfit` is here relative to the differences between them.

    Args:
        instrument: Incoherent, on the images' grid. The result takes the place of its pupil's Zernike modes.
            A parameter of shape (Z,), such as `defocus`, tells the images apart.
        images: Several times wider than the PSF. Each has its own gain, offset and small shift.
        diversity: (Z, K) known metres of Noll 1 to K in each image, as well or instead.
        modes: Fit Noll 4 to this. A tilt cannot be told from a shift of the scene.
        regularization: Of the returned scene, as in `wiener`; larger is smoother.
        options: As in `SolverOptions`.
    """
    if not isinstance(instrument, Instrument) or not isinstance(instrument.illumination, Incoherent):
        raise ValueError("phase_diversity needs a Microscope, Telescope or Camera with incoherent light.")
    run, shape = Run("phase_diversity", options, iterations=100), instrument.grid.shape
    data, modes = run.accept(images, shape, 3), count("modes", modes, 4)
    damping = number("regularization", regularization, POSITIVE)
    if data.too_few(0.99).any():
        raise ValueError("Phase diversity needs every pixel, and many are saturated. Crop them away.")
    refuse_noise(data)
    values, planes = data.values, data.values.shape[-3]
    known = values.new_zeros(1, modes) if diversity is None else torch.as_tensor(diversity).to(values)
    if diversity is not None and (known.ndim != 2 or len(known) != planes):
        raise ValueError(f"diversity has shape {tuple(known.shape)}, but must be ({planes} images, modes).")
    total = max(modes, known.shape[1])
    known = functional.pad(known, (0, total - known.shape[1]))
    wavelength = float(instrument.optics(instrument.resolve()).mean_wavelength().mean())

    def psf_of(radians: Tensor, stretch: Tensor | None = None) -> Tensor:
        zernike = functional.pad(coefficients(radians, wavelength), (0, total - modes)).unsqueeze(-2) + known
        more: dict[str, Any] = {}
        if stretch is not None:
            zernike = zernike + stretch[..., None, None] * known
            if (defocus := getattr(instrument, "defocus", None)) is not None:
                given = defocus.detach() if isinstance(defocus, Tensor) else torch.tensor(defocus)
                more["defocus"] = given.to(stretch) * (1 + stretch[..., None])
        return instrument.psf(zernike=zernike, **more).to(values.dtype)

    start = values.new_zeros((*data.batch, modes - 3))
    first = psf_of(start)
    if first.shape != values.shape or torch.equal(first, first[..., :1, :, :].expand_as(first)):
        raise ValueError(
            f"There are {planes} images, but the instrument does not give {planes} different PSFs. Give it a "
            f"defocus of shape ({planes},), or pass diversity."
        )

    # The scene runs on past the edges. Taper them for the transform, and judge only the middle.
    y, x = ((centred(n, values.device) / n).abs().to(values.dtype) for n in shape)
    taper = smooth_step((0.44 - y[:, None]) / 0.06) * smooth_step((0.44 - x) / 0.06)
    middle = (y[:, None] < 0.3) & (x < 0.3)
    contrast = (values - (values * taper).sum(PLANE, keepdim=True) / taper.sum()) * taper
    spectra, power = torch.fft.rfft2(contrast), data.total(contrast**2 * middle)

    def scene_of(spectra: Tensor, transfer: Tensor, floor: Tensor | float) -> Tensor:
        return (transfer.conj() * spectra).sum(-3, True) / (abs2(transfer).sum(-3, True) + floor)

    def transfer_of(state: State, size: tuple[int, ...]) -> Tensor:
        transfer = plan_convolution(psf_of(state["modes"], state.get("stretch")), size, "periodic").kernel
        gain, shift = about_mean(state["gain"]).exp(), about_mean(state["shift"], -2)
        return transfer * gain[..., None, None] * ramp(shift, size, real=True)

    def residuals(state: State) -> list[Tensor]:
        transfer = transfer_of(state, shape)
        left = torch.fft.irfft2(spectra - transfer * scene_of(spectra, transfer, 1e-6), shape)
        return [left * middle / data.spread(power).sqrt()]

    problem = LeastSquares(residuals, data.batch, exposures.SPREAD, planes)
    level = values.mean(PLANE, keepdim=True)
    state = exposures.steady(values) | {"modes": start, "gain": level[..., 0, 0].clamp(min=1e-30).log()}
    state = problem.solve(run, state | {"gain": about_mean(state["gain"])}, "modes shift", 15)
    state = problem.solve(run, state, "modes gain shift")
    if planes > 2:
        freed = problem.solve(run.trial(), state | {"stretch": 0 * power}, "modes stretch", 15)
        wrong = (freed["stretch"].abs() > 0.1) & (problem.loss(freed) < 0.85 * problem.loss(state))
        run.misplaced(wrong, 1 + freed["stretch"], "the known differences and their order")
    size = 2 * shape[0], 2 * shape[1]
    transfer, floor = transfer_of(state, size), damping * roughness(size, values)
    spectrum = scene_of(torch.fft.rfft2(pad(values - level, size, "edge")), transfer, floor)
    gain, common = about_mean(state["gain"]), level.mean(-3, keepdim=True)
    scene, fit = (crop(torch.fft.irfft2(s, size), shape) for s in (spectrum, spectrum * transfer))
    scene, fit, unit = scene + common, fit + level, gain.exp()[..., None, None]
    zernike = coefficients(state["modes"], wavelength)
    misfit, signal = differences(
        Data((values - level) / unit, middle.expand_as(values), data.batch), (fit - level) / unit
    )
    run.fail(
        ~(signal > _LEAST_SIGNAL),
        "finds that the images differ by little more than their noise",
        "Use larger known differences, or collect more light.",
    )
    judged = run.common(data, fit) | exposures.reported(state, level)
    judged |= {"misfit": misfit, "offset": (level - unit * common)[..., 0, 0]}
    result = WavefrontResult(scene.squeeze(-3), **judged, zernike=zernike, pupil=Pupil(zernike))
    return run.finish(
        result, "the known differences and their order, the registration, the exposures and modes"
    )
