"""Each solver on data from the instruments, made on a finer grid than the solver's own."""

from collections.abc import Iterator

import torch

from tests.inverse import simulated
from tests.inverse.simulated import ABERRATION, DEFOCUS, GRID, NA, POINT_GRID, WAVELENGTH, wavefront_error
from torchoptics import inverse
from torchoptics.propagation import AngularSpectrum

from ._check import Check

FAR, NEAR = [1e-4, 3e-4, 6e-4, 1e-3], [-5e-5, 0.0, 5e-5]


def _phase(
    model: str, result: inverse.Result, truth: torch.Tensor, tolerance: float, far: bool = False
) -> Check:
    error = float(inverse.phase_error(result.estimate, truth, shift=far, twin=far))
    reference = f"A photograph as {simulated.phase_spread(truth):.2f} rad RMS of phase, on a 3× grid; rad RMS"
    return Check(model, reference, error, tolerance)


def _wavefront(model: str, result: inverse.WavefrontResult) -> Check:
    error = float(wavefront_error(result.zernike, ABERRATION))
    return Check(model, "0.11 waves RMS over six modes; waves RMS", error, 0.01)


def checks() -> Iterator[Check]:
    stacks, zernike = simulated.stacks(100)
    found = inverse.retrieve_pupil(stacks, POINT_GRID, WAVELENGTH, NA, DEFOCUS, strict=False)
    errors = wavefront_error(found.zernike, zernike)
    reference = "100 `Microscope` stacks of 5 planes, 1e5 photons each, 0.15 waves RMS"
    yield Check(
        "`retrieve_pupil`",
        f"{reference}; share worse than λ/100",
        float((errors > 0.01).float().mean()),
        0.05,
    )
    yield Check("`retrieve_pupil`", "The same; median, waves RMS", float(errors.median()), 0.01)

    intensity, truth = simulated.far_field()
    for solver, tolerance in (
        (inverse.gerchberg_saxton, 0.05),
        (inverse.error_reduction, 0.135),
        (inverse.hybrid_input_output, 0.05),
        (inverse.raar, 0.05),
    ):
        yield _phase(f"`{solver.__name__}`", solver(None, intensity, truth.abs()), truth, tolerance, far=True)

    intensity, truth = simulated.planes(*NEAR)
    yield _phase(
        "`transport_of_intensity`, 3 planes",
        inverse.transport_of_intensity(intensity, GRID, WAVELENGTH, NEAR),
        truth,
        0.1,
    )
    intensity, truth = simulated.planes(*FAR)
    yield _phase(
        "`multi_plane`, 4 planes", inverse.multi_plane(intensity, GRID, WAVELENGTH, FAR), truth, 0.05
    )
    layer, start = AngularSpectrum(GRID, WAVELENGTH, FAR, boundary="edge"), torch.ones_like(truth)
    for loss in ("amplitude", "gaussian", "poisson"):
        result = inverse.gradient_solve(layer, intensity, start, loss=loss, total_variation=1e-3)
        yield _phase(f"`gradient_solve`, {loss} loss", result, truth, 0.05)
    hologram = inverse.inline_holography(intensity[1], GRID, WAVELENGTH, search=(5e-5, 2e-3))
    yield _phase("`inline_holography`, autofocused", hologram, truth, 0.067)
    yield Check(
        "`autofocus`", "The true distance; relative", abs(float(hologram.distance) / FAR[1] - 1), 0.02
    )

    for kind in ("microscope", "telescope"):
        instrument, images, truth = simulated.looks(kind)
        synthetic = inverse.fourier_ptychography(instrument, images)
        yield _phase(f"`fourier_ptychography`, {kind}", synthetic, truth, 0.067)
        yield _wavefront(f"`fourier_ptychography`, {kind}'s pupil", synthetic)
    scope, images, _ = simulated.diverse()
    yield _wavefront("`phase_diversity`, a photograph as the scene", inverse.phase_diversity(scope, images))
