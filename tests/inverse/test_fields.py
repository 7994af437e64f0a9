import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.inverse import simulated
from tests.inverse.simulated import ABERRATION, GRID, WAVELENGTH, phase_spread, seeded, wavefront_error
from torchoptics import Grid, inverse
from torchoptics.instruments import Microscope
from torchoptics.inverse import RetrievalError, phase_error
from torchoptics.noise import Detector
from torchoptics.propagation import AngularSpectrum

FAR, NEAR = (1e-4, 3e-4, 6e-4, 1e-3), (-5e-5, 0.0, 5e-5)


@pytest.mark.parametrize(
    ("solver", "share"),
    [
        (inverse.gerchberg_saxton, 0.2),
        (inverse.error_reduction, 0.5),
        (inverse.hybrid_input_output, 0.2),
        (inverse.raar, 0.2),
    ],
)
def test_projections_recover_a_photograph(solver, share):
    intensity, truth = simulated.far_field()
    result = solver(None, intensity, truth.abs())
    assert result.converged
    assert phase_error(result.estimate, truth, shift=True, twin=True) < share * phase_spread(truth)


def test_projections_take_any_linear_function_and_a_batch():
    truth = torch.nn.functional.pad(torch.rand(2, 9, 9, generator=seeded()).tril(), (0, 15, 0, 16))
    result = inverse.hybrid_input_output(
        torch.fft.fft2, torch.fft.fft2(truth).abs() ** 2, truth[0] > 0, positive=True
    )
    assert (inverse.field_error(result.estimate, truth) < 0.01).all()


@pytest.mark.parametrize("solver", [inverse.error_reduction, inverse.hybrid_input_output, inverse.raar])
def test_a_support_that_leaves_the_field_open_is_reported(solver):
    intensity = simulated.far_field()[0]
    with pytest.raises(RetrievalError, match="two random starts"):
        solver(None, intensity, torch.ones_like(intensity), iterations=50)


def test_stagnation_is_reported_for_the_problem_at_fault():
    support = torch.nn.functional.pad(torch.ones(16, 16).tril(), (12, 12, 12, 13))
    truth = support * torch.exp(6j * torch.rand(support.shape, generator=seeded(1)))
    intensity = torch.fft.fft2(truth).abs() ** 2
    with pytest.raises(RetrievalError, match="stagnated"):
        inverse.error_reduction(torch.fft.fft2, intensity, support)
    supports = torch.stack([support, torch.ones_like(support)])
    with pytest.warns(inverse.RetrievalWarning, match="1 of 2 problems"):
        result = inverse.raar(torch.fft.fft2, intensity.expand_as(supports), supports, strict=False)
    assert result.converged.tolist() == [True, False]


def test_divergence_is_reported():
    intensity, truth = simulated.far_field()
    with pytest.raises(RetrievalError, match="diverged"):
        inverse.raar(None, intensity, truth.abs(), beta=5)
    with pytest.raises(RetrievalError, match="diverged"):
        inverse.gradient_solve(torch.log, intensity, -torch.ones_like(intensity))


def test_multi_plane_solves_each_of_a_batch_and_reports_progress():
    intensity, truth = simulated.planes(*FAR)
    seen = []
    both = torch.stack([intensity, 1e4 * intensity.flip(-1)])
    result = inverse.multi_plane(both, GRID, WAVELENGTH, FAR, progress=lambda *state: seen.append(state))
    assert (inverse.field_error(result.estimate, torch.stack([truth, 100 * truth.flip(-1)])) < 0.05).all()
    assert result.converged.all() and seen[-1][0] == result.residuals.shape[-1]
    assert torch.equal(seen[-1][1], result.residuals[:, -1])


def test_running_out_of_iterations_is_not_convergence(capsys):
    result = inverse.multi_plane(
        simulated.planes(*FAR)[0], GRID, WAVELENGTH, FAR, iterations=8, max_misfit=1, progress=True
    )
    assert not result.converged and "multi_plane" in capsys.readouterr().err


@pytest.mark.parametrize("wrong", [FAR[::-1], [1.2 * z for z in FAR]])
def test_multi_plane_reports_wrong_distances(wrong):
    with pytest.raises(RetrievalError, match="distances"):
        inverse.multi_plane(simulated.planes(*FAR)[0], GRID, WAVELENGTH, wrong, iterations=60)


@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_multi_plane_reports_distances_that_are_slightly_out_of_scale(factor):
    with pytest.raises(RetrievalError, match="fit better at") as caught:
        inverse.multi_plane(simulated.planes(*FAR)[0], GRID, WAVELENGTH, [factor * z for z in FAR])
    assert float(str(caught.value).split("better at ")[1][:4]) == pytest.approx(1 / factor, abs=0.02)


def test_transport_of_intensity_from_the_two_outer_planes():
    intensity, truth = simulated.planes(*NEAR)
    result = inverse.transport_of_intensity(intensity[::2], GRID, WAVELENGTH, NEAR[::2])
    assert phase_error(result.estimate, truth) < phase_spread(truth) / 2


def test_transport_of_intensity():
    intensity, truth = simulated.planes(*NEAR)
    result = inverse.transport_of_intensity(intensity, GRID, WAVELENGTH, NEAR)
    assert phase_error(result.estimate, truth) < phase_spread(truth) / 2
    with pytest.raises(RetrievalError, match="distances"):
        inverse.transport_of_intensity(intensity[[1, 0, 2]], GRID, WAVELENGTH, NEAR)
    with pytest.raises(RetrievalError, match="noise"):
        inverse.transport_of_intensity(
            simulated.planes(-2e-5, 0.0, 2e-5)[0], GRID, WAVELENGTH, [-2e-5, 0, 2e-5]
        )


def test_transport_of_intensity_in_uneven_light_on_oblong_pixels():
    grid = Grid((48, 63), (3e-6, 2e-6))
    y, x = grid.coordinates()
    truth = (1 + 0.5 * torch.exp(-(y**2 + (x - 1e-5) ** 2) / 4e-10)) * torch.exp(
        2j * torch.exp(-(y**2 + x**2) / 4e-10)
    )
    z = [-2e-5, 1e-5, 3e-5]
    intensity = AngularSpectrum(grid, WAVELENGTH, z, medium_index=1.33, boundary="edge")(truth).abs() ** 2
    result = inverse.transport_of_intensity(intensity, grid, WAVELENGTH, z, medium_index=1.33)
    assert inverse.field_error(result.estimate, truth) < 0.01
    flickering = intensity * torch.tensor([1.0, 1.01, 0.98])[:, None, None]
    result = inverse.transport_of_intensity(flickering, grid, WAVELENGTH, z, medium_index=1.33)
    assert phase_error(result.estimate, truth) < 0.01


@pytest.mark.parametrize("loss", ["amplitude", "gaussian", "poisson"])
def test_gradient_solver_recovers_a_phase(loss):
    intensity, truth = simulated.planes(*FAR)
    layer = AngularSpectrum(GRID, WAVELENGTH, list(FAR), boundary="edge")
    result = inverse.gradient_solve(
        layer, intensity, torch.ones_like(truth), loss=loss, total_variation=1e-3, iterations=70
    )
    assert phase_error(result.estimate, truth) < phase_spread(truth) / 3


@pytest.mark.parametrize(("loss", "best"), [("amplitude", 6.25), ("gaussian", 7.5), ("poisson", 7.5)])
def test_each_loss_has_its_known_minimum(loss, best):
    data = torch.tensor([[1.0, 4.0], [9.0, 16.0]])
    result = inverse.gradient_solve(
        lambda x: x.expand(2, 2), data, torch.ones(1), loss=loss, max_misfit=math.inf
    )
    assert float(result.estimate) == pytest.approx(best, rel=2e-3)


def test_total_variation_deblurs_through_an_instrument_with_a_detector():
    scope = Microscope(Grid(32, 150e-9), WAVELENGTH, 0.8, detector=Detector(photons=200))
    truth = torch.nn.functional.pad(torch.ones(2, 12, 16), (8, 8, 10, 10)) + 0.2
    image = scope(truth, generator=seeded())
    plain, smooth = (
        inverse.gradient_solve(
            scope, image, image, total_variation=weight, batch_dims=1, iterations=100
        ).estimate
        for weight in (0, 2e-2)
    )
    assert (smooth - truth).norm() < min((plain - truth).norm(), (image - truth).norm()) / 2


@pytest.mark.parametrize("contrast", ["phase", "mixed"])
def test_a_hologram_is_focused_and_reconstructed(contrast):
    intensity, truth = simulated.planes(*FAR)
    result = inverse.inline_holography(
        intensity[1:3], GRID, WAVELENGTH, search=(5e-5, 2e-3), contrast=contrast
    )
    assert result.distance.tolist() == pytest.approx(FAR[1:3], rel=0.02)
    assert (phase_error(result.estimate, truth) < phase_spread(truth) / 3).all()


def test_absorbing_particles():
    grid = Grid(96, 2e-6)
    y, x = grid.coordinates()
    truth = 1 - 0.7 * (((y - 2e-5) ** 2 + x**2 < 4e-11) | ((y + 3e-5) ** 2 + (x - 2e-5) ** 2 < 1e-11)).float()
    hologram = simulated.record(AngularSpectrum(grid, WAVELENGTH, 4e-4, boundary="edge")(truth).abs() ** 2)
    distance = inverse.autofocus(hologram, grid, WAVELENGTH, (1e-4, 1e-3), contrast="absorption")
    assert float(distance) == pytest.approx(4e-4, rel=0.02)
    result = inverse.inline_holography(hologram, grid, WAVELENGTH, distance, contrast="absorption")
    assert (result.estimate - truth).norm() < 0.2 * (1 - truth).norm()


@pytest.mark.parametrize("distance", [3e-5, 4e-4, 1.5e-3])
def test_a_hologram_at_another_distance_is_reported(distance):
    hologram = simulated.planes(*FAR)[0][1]
    with pytest.raises(RetrievalError, match=r"fringes match 0\.000(30|29)"):
        inverse.inline_holography(hologram, GRID, WAVELENGTH, distance, iterations=5)
    with pytest.raises(RetrievalError, match="No focus"):
        inverse.autofocus(hologram, GRID, WAVELENGTH, (6e-4, 2e-3))


def test_phase_diversity():
    scope, images, scene = simulated.diverse()
    result = inverse.phase_diversity(scope, images)
    assert wavefront_error(result.zernike, ABERRATION) < 0.01
    assert (result.estimate - scene).norm() < 0.7 * (images[1] - scene).norm()
    with pytest.raises(ValueError, match="different PSFs"):
        inverse.phase_diversity(Microscope(scope.grid, WAVELENGTH, 0.6), images)


def test_phase_diversity_reports_images_that_do_not_match_their_differences():
    scope, images, _ = simulated.diverse()
    with pytest.raises(RetrievalError, match="known differences and their order"):
        inverse.phase_diversity(scope, images[[1, 0, 2]])
    with pytest.raises(RetrievalError, match="known differences and their order"):
        inverse.phase_diversity(Microscope(scope.grid, WAVELENGTH, 0.6, defocus=[-7e-7, 0, 7e-7]), images)
    with pytest.raises(RetrievalError, match="little more than their noise"):
        inverse.phase_diversity(scope, simulated.record(images, 10), iterations=5)


def test_phase_diversity_with_known_modes_on_a_telescope():
    grid, known = Grid(64, 3e-8), torch.tensor([[0, 0, 0, 0], [0, 0, 0, 0.25 * WAVELENGTH]])
    true = torch.tensor([0, 0, 0, 20e-9, 0, -30e-9, 25e-9])
    wide = simulated.Telescope(Grid(96, 3e-8), WAVELENGTH, 8.0)
    images = wide(simulated.photograph((96, 96)), zernike=true + torch.nn.functional.pad(known, (0, 3)))
    telescope = simulated.Telescope(grid, WAVELENGTH, 8.0)
    result = inverse.phase_diversity(telescope, images[:, 16:80, 16:80], diversity=known, modes=8)
    assert wavefront_error(result.zernike, true) < 0.01


@pytest.mark.parametrize("kind", ["microscope", "telescope"])
def test_fourier_ptychography_recovers_object_and_pupil(kind):
    instrument, images, truth = simulated.looks(kind)
    result = inverse.fourier_ptychography(instrument, images)
    assert phase_error(result.estimate, truth) < phase_spread(truth) / 3
    assert wavefront_error(result.zernike, ABERRATION) < 0.01
    with pytest.raises(RetrievalError, match="directions"):
        inverse.fourier_ptychography(instrument, images.roll(1, 0), iterations=30, modes=0)
    with pytest.raises(ValueError, match="24 images"):
        inverse.fourier_ptychography(instrument, images[1:])


@given(st.integers(15, 22), st.integers(15, 22), st.floats(-3, 3), st.floats(-3, 3), st.booleans())
def test_errors_ignore_the_ambiguities_only_when_asked(rows, columns, shift, phase, twin):
    y, x = Grid((rows + 16, columns + 16), 1.0).coordinates()

    def field(y, x):
        return torch.exp(-(y**2 + x**2) / 12) * (1 + 0.5 * x + 0.4j * y * y)

    truth = field(y, x)
    moved = (field(shift - y, 2 - x).conj() if twin else field(y - shift, x - 2)) * torch.tensor(
        1j * phase
    ).exp()
    assert inverse.field_error(moved, truth, shift=True, twin=twin) < 2e-3
    assert inverse.field_error(moved, truth) > 0.1
    assert not twin or inverse.field_error(moved, truth, shift=True) > 0.1


def test_phase_error_is_in_radians():
    ripple = torch.tensor([[0.1, -0.1]] * 2)
    assert float(phase_error(torch.exp(1j * (ripple + 3.1)), torch.ones(2, 2))) == pytest.approx(
        0.1, rel=1e-4
    )


def test_the_background_of_a_hologram_is_not_taken_for_an_offset():
    grid = Grid((48, 63), 2e-6)
    layer, one = AngularSpectrum(grid, 532e-9, 1e-3, boundary="periodic"), torch.ones(grid.shape)
    field = torch.exp(0.8j * torch.exp(-(torch.hypot(*grid.coordinates()) ** 2) / 4e-11)).cfloat()
    hologram = layer(field).abs() ** 2
    result = inverse.gerchberg_saxton(layer, hologram, one, initial=one)
    assert inverse.field_error(result.estimate, field) < 0.1 * inverse.field_error(one, field)
    assert float(result.offset) < 1e-3
    with pytest.warns(inverse.RetrievalWarning, match="a gain from an offset"):
        inverse.gerchberg_saxton(layer, hologram + 0.3, one, initial=one)


@pytest.mark.parametrize("seed", range(3))
def test_the_dim_grains_of_speckle_are_not_taken_for_an_offset(seed):
    y, x = Grid(48, 1.0).coordinates()
    support = ((y.abs() < 11) & (x.abs() < 10) & (x + y < 11)).float()
    truth = support * torch.exp(
        2j * math.pi * torch.rand(48, 48, generator=torch.Generator().manual_seed(seed))
    )
    intensity = torch.fft.fft2(truth).abs() ** 2
    result = inverse.hybrid_input_output(torch.fft.fft2, intensity, support)
    assert inverse.field_error(result.estimate, truth) < 0.01 and result.offset == 0
    still = inverse.error_reduction(torch.fft.fft2, intensity, support, initial=truth)
    assert inverse.field_error(still.estimate, truth) < 1e-4


@pytest.mark.filterwarnings("ignore:.*for an offset")
def test_each_problem_of_a_batch_has_an_offset_or_none():
    intensity, truth = simulated.far_field()
    offset = 0.02 * float(intensity.mean())
    both = torch.stack([intensity, intensity + offset])
    result, alone = (inverse.raar(None, images, truth.abs()) for images in (both, both[1]))
    assert result.offset[:, 0].tolist() == pytest.approx([0, offset], abs=0.15 * offset)
    assert float(result.residuals[1, -1]) == pytest.approx(float(alone.residuals[-1]), rel=0.1)


def test_an_exact_start_stays_under_uneven_light():
    grid = Grid(48, 2e-6)
    squared = (torch.hypot(*grid.coordinates()) ** 2).float()
    layer, amplitude = AngularSpectrum(grid, 520e-9, 3e-4, boundary="periodic"), torch.exp(-squared / 2.3e-9)
    truth = amplitude * torch.exp(1j * torch.exp(-squared / 1e-10))
    result = inverse.gerchberg_saxton(layer, layer(truth).abs() ** 2, amplitude, initial=truth)
    assert inverse.field_error(result.estimate, truth) < 1e-4
