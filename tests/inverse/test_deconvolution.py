import warnings
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, optimize
from skimage import restoration

from torchoptics.inverse import richardson_lucy, total_variation, wiener

MODES = {"edge": "nearest", "zero": "constant", "periodic": "wrap", "reflect": "reflect"}
SOLVERS = {
    "wiener": lambda image, psf, **options: wiener(image, psf, regularization=0.02, **options),
    "richardson_lucy": lambda image, psf, **options: richardson_lucy(image, psf, iterations=3, **options),
    "accelerated": lambda image, psf, **options: richardson_lucy(
        image, psf, iterations=4, accelerate=True, **options
    ),
    "total_variation": lambda image, psf, **options: total_variation(
        image, psf, weight=0.01, iterations=3, likelihood="poisson", **options
    ),
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


def rand(*shape, seed=0):
    return 0.1 + torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def blur_matrix(shape, psf, boundary):
    kernel = (psf / psf.sum()).numpy()
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([ndimage.convolve(one, kernel, mode=MODES[boundary]).ravel() for one in impulses], 1)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(("shape", "kernel"), [((7, 10), (3, 4)), ((8, 5), (4, 5))])
def test_wiener_solves_the_penalised_least_squares_problem(shape, kernel, order):
    image, psf = rand(*shape), rand(*kernel, seed=1)
    blur = blur_matrix(shape, psf, "periodic")
    cross = torch.tensor([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]], dtype=torch.float64)
    laplacian = 4 * (np.eye(len(blur)) - blur_matrix(shape, cross, "periodic"))
    normal = blur.T @ blur + 0.03 * np.linalg.matrix_power(laplacian, order)
    expected = np.linalg.solve(normal, blur.T @ image.numpy().ravel()).reshape(shape)
    result = wiener(image, psf, regularization=0.03, order=order, boundary="periodic")
    np.testing.assert_allclose(result, expected, atol=1e-12)


def test_wiener_matches_scikit_image():
    image, psf = rand(21, 32), rand(5, 5, seed=1)
    expected = restoration.wiener(image.numpy(), (psf / psf.sum()).numpy(), 0.05, clip=False)
    result = wiener(image, psf, regularization=0.05, order=2, boundary="periodic")
    np.testing.assert_allclose(result, expected, atol=1e-12)


def test_wiener_on_a_volume_matches_scikit_image():
    image, psf = rand(7, 10, 9), rand(3, 5, 3, seed=1)
    expected = restoration.wiener(image.numpy(), (psf / psf.sum()).numpy(), 0.05, clip=False)
    result = wiener(image, psf, regularization=0.05, order=2, boundary="periodic", dims=3)
    np.testing.assert_allclose(result, expected, atol=1e-12)


def test_wiener_undoes_a_symmetric_blur_of_a_mirrored_volume():
    truth, line = rand(5, 8, 7), np.array([0.15, 0.7, 0.15])
    psf = np.einsum("i,j,k", line, line, line)
    image = torch.from_numpy(ndimage.convolve(truth.numpy(), psf, mode="reflect"))
    result = wiener(image, torch.from_numpy(psf), regularization=1e-12, boundary="reflect", dims=3)
    torch.testing.assert_close(result, truth)


def test_wiener_does_not_ring_where_opposite_edges_differ():
    ramp = torch.linspace(0, 1, 60, dtype=torch.float64).expand(41, 60)
    bell = torch.exp(-(torch.arange(-7.0, 8) ** 2) / 8).double()
    psf = torch.outer(bell, bell) / bell.sum() ** 2
    image = torch.from_numpy(ndimage.convolve(ramp.numpy(), psf.numpy(), mode="nearest"))
    errors = {b: (wiener(image, psf, regularization=1e-3, boundary=b) - ramp).abs().max() for b in MODES}
    assert errors["edge"] < 0.02
    assert errors["periodic"] > 0.3


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(("shape", "kernel"), [((7, 10), (3, 4)), ((6, 6), (6, 6)), ((4, 5, 3), (3, 4, 3))])
def test_richardson_lucy_matches_the_iteration_with_a_dense_matrix(shape, kernel, boundary):
    image, psf = rand(*shape), rand(*kernel, seed=1)
    blur, data = blur_matrix(shape, psf, boundary), image.numpy().ravel()
    expected = np.full_like(data, data.mean())
    for _ in range(6):
        expected *= blur.T @ (data / (blur @ expected + 0.05)) / blur.sum(0)
    result = richardson_lucy(image, psf, iterations=6, background=0.05, boundary=boundary, dims=len(shape))
    np.testing.assert_allclose(result, expected.reshape(shape), atol=1e-12)


def focal_stack(planes=9, size=13):
    z, y, x = np.ogrid[:planes, :size, :size]
    variance = 1 + 0.5 * (z - planes // 2) ** 2
    return torch.from_numpy(
        np.exp(-((y - size // 2) ** 2 + (x - size // 2) ** 2) / (2 * variance)) / variance
    )


def test_acceleration_reaches_the_misfit_of_50_steps_in_15():
    psf = focal_stack() / focal_stack().sum()
    truth = 1 + 500 * (rand(12, 24, 21) > 1.09).double()
    image = torch.from_numpy(ndimage.convolve(truth.numpy(), psf.numpy(), mode="reflect"))

    def misfit(**options):
        estimate = richardson_lucy(image, psf, dims=3, boundary="reflect", **options)
        model = torch.from_numpy(ndimage.convolve(estimate.numpy(), psf.numpy(), mode="reflect"))
        return float((image * (image / model).log() - image + model).sum())

    assert misfit(iterations=15, accelerate=True) < misfit(iterations=50) < misfit(iterations=15)


def test_total_variation_without_blur_is_chambolles_denoising():
    image = 1 + rand(9, 12)
    expected = restoration.denoise_tv_chambolle(image.numpy(), weight=0.1, eps=0, max_num_iter=3000)
    np.testing.assert_allclose(total_variation(image, torch.ones(1, 1), weight=0.1), expected, atol=1e-3)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
@pytest.mark.parametrize("boundary", ["reflect", "zero"])
def test_total_variation_finds_the_minimum_that_scipy_finds(likelihood, boundary):
    shape, psf = (3, 5, 4), rand(3, 3, 2, seed=1) ** 4
    image, blur = 5 * rand(*shape) ** 3, blur_matrix(shape, psf, boundary)
    data = image.numpy().ravel()

    def cost(x):
        model, x = torch.from_numpy(blur) @ x.ravel() + 0.1, x.reshape(shape)
        slopes = sum(x.diff(dim=axis, append=x.narrow(axis, -1, 1)) ** 2 for axis in range(3))
        misfit = (
            (model - image.ravel()) ** 2 / 2
            if likelihood == "gaussian"
            else model - image.ravel() * model.log()
        )
        return misfit.sum() + 0.02 * (slopes + 1e-8).sqrt().sum()

    def with_slope(x):
        value = cost(x := torch.tensor(x, requires_grad=True))
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    best = optimize.minimize(
        with_slope, data, jac=True, bounds=[(0, None)] * data.size, options={"maxiter": 300}
    )
    options = {"likelihood": likelihood, "background": 0.1, "boundary": boundary, "dims": 3}
    result = total_variation(image, psf, weight=0.02, iterations=300, **options)
    assert result.min() >= 0 and float(cost(result)) < best.fun + 1e-3
    np.testing.assert_allclose(result.ravel(), best.x, atol=0.02 * best.x.max())


def test_total_variation_takes_a_weight_for_each_image():
    image, psf = rand(2, 9, 8), rand(3, 3, seed=1)
    result = total_variation(image, psf, weight=torch.tensor([[0.01], [0.1]]).double(), iterations=5)
    torch.testing.assert_close(result[1, 0], total_variation(image[0], psf, weight=0.1, iterations=5))


@pytest.mark.parametrize("name", ["accelerated", "total_variation"])
def test_a_masked_pixel_plays_no_part(name):
    image, psf, mask = rand(9, 8), rand(3, 3, seed=1), rand(9, 8, seed=2) > 0.3
    spoilt = torch.where(mask, image, 50)
    torch.testing.assert_close(SOLVERS[name](spoilt, psf, mask=mask), SOLVERS[name](image, psf, mask=mask))


@each_solver
def test_a_focal_stack_taken_plane_by_plane_is_warned_of(solve):
    with pytest.warns(UserWarning, match="focal stack.*dims=3") as caught:
        solve(rand(9, 16, 16), focal_stack())
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="dims=3"):
        solve(rand(12, 16, 16), focal_stack())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(rand(9, 16, 16), focal_stack(), dims=3)
        solve(rand(9, 1, 16, 16), focal_stack()[:, None])
        solve(rand(3, 16, 16), focal_stack(3))
        solve(rand(5, 16, 16), focal_stack()[4:])


def test_richardson_lucy_resolves_points_on_black_in_single_precision():
    truth = torch.zeros(32, 33)
    truth[16, 14] = truth[16, 18] = 1
    bell = torch.exp(-(torch.arange(-8.0, 9) ** 2) / 8)
    psf = torch.outer(bell, bell) / bell.sum() ** 2
    image = torch.from_numpy(ndimage.convolve(truth.numpy(), psf.numpy()))
    result = richardson_lucy(image, psf, iterations=500)
    assert image[16, 16] > image[16, 14]
    assert result[16, 16] < 0.1 * result[16, 14]
    assert result.min() >= 0
    assert float(result.sum()) == pytest.approx(2, rel=1e-3)


@each_solver
@settings(max_examples=25, deadline=None, derandomize=True)
@given(sizes=st.tuples(*[st.integers(1, 12)] * 4), power=st.integers(-20, 20))
def test_flux_and_units_are_kept_at_any_size(solve, sizes, power):
    image, psf, scale = rand(*sizes[:2]), rand(*sizes[2:], seed=1), 10.0**power
    slack = 0.01 if solve is SOLVERS["total_variation"] else 1e-7  # Its penalty costs a little light.
    assert float(solve(image, psf, boundary="periodic").sum() / image.sum()) == pytest.approx(1, abs=slack)
    torch.testing.assert_close(solve(image * scale, 7 * psf) / scale, solve(image, psf))
    torch.testing.assert_close(solve(torch.ones_like(image), psf), torch.ones_like(image))


@each_solver
def test_psfs_broadcast_against_the_batch(solve):
    image, psf = rand(2, 3, 9, 8), rand(3, 4, 5, seed=1)
    torch.testing.assert_close(solve(image, psf)[1, 2], solve(image[1, 2], psf[2]))
    torch.testing.assert_close(solve(image[0, 0], psf)[2], solve(image[0, 0], psf[2]))


@pytest.mark.parametrize("boundary", MODES)
def test_gradients(boundary):
    inputs = [value.requires_grad_() for value in (rand(4, 5), rand(3, 2, seed=1), rand(2, 1, 1, seed=2))]

    def both(image, psf, extra):
        return (
            wiener(image, psf, regularization=extra, boundary=boundary),
            richardson_lucy(image, psf, iterations=2, background=extra, boundary=boundary),
        )

    assert torch.autograd.gradcheck(both, inputs, fast_mode=True)


@each_solver
def test_a_black_image_stays_black_with_finite_gradients(solve):
    image = torch.zeros(6, 6, requires_grad=True)
    result = solve(image, rand(3, 3))
    result.sum().backward()
    assert not result.any()
    assert image.grad.isfinite().all()


@each_solver
def test_precision_and_device_follow_the_image(solve):
    psf = rand(3, 3)
    assert solve(rand(6, 6).float(), psf).dtype == torch.float32
    assert solve(rand(6, 6), psf.float()).dtype == torch.float64
    assert solve(rand(6, 6).to("meta"), psf).device.type == "meta"
    counts = (1000 * rand(6, 6)).to(torch.uint16)
    torch.testing.assert_close(solve(counts, psf), solve(counts.float(), psf))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, p: wiener(x, p, regularization=0), "regularization=0 is impossible"),
        (lambda x, p: wiener(x, p, regularization=-torch.ones(2)), "must be above 0"),
        (lambda x, p: wiener(x, p, regularization="0.1"), "plain number"),
        (lambda x, p: wiener(x, p, regularization=torch.ones(5)), r"regularization \(5,\)"),
        (lambda x, p: wiener(x, p, regularization=1, order=3), "order must be"),
        (lambda x, p: wiener(x, p, regularization=1, boundary="wrap"), "boundary must be"),
        (lambda x, p: wiener(x, 0 * p, regularization=1), "positive sum"),
        (lambda x, p: wiener(x, 1j * p, regularization=1), "psf must be real"),
        (lambda x, p: wiener(x.numpy(), p, regularization=1), "must be a tensor"),
        (lambda x, p: wiener(x[0, 0], p, regularization=1), r"\(\.\.\., H, W\)"),
        (lambda x, p: richardson_lucy(x, p.expand(3, 3, 3), iterations=1), r"image \(2,\), psf \(3,\)"),
        (lambda x, p: richardson_lucy(x, p, iterations=0), "iterations must be"),
        (lambda x, p: richardson_lucy(x, p - 0.3, iterations=1), "negative values"),
        (lambda x, p: richardson_lucy(x, p, iterations=1, background=-1), "background must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(rand(2, 6, 6), rand(3, 3))


@pytest.mark.parametrize("boundary", ["zero", "edge", "open"])
def test_richardson_lucy_goes_on_from_an_earlier_estimate(boundary):
    truth, psf = torch.zeros(15, 18), torch.ones(5, 5) / 25
    truth[6, 9] = 1000
    image = torch.from_numpy(ndimage.uniform_filter(truth.numpy(), 5))
    solve = partial(richardson_lucy, image, psf, boundary=boundary)
    resumed = solve(iterations=5, initial=solve(iterations=20))
    assert float(resumed[6, 9]) == pytest.approx(float(solve(iterations=25)[6, 9]), rel=0.02)
    assert resumed[6, 9] > 1.2 * solve(iterations=5)[6, 9]
    with pytest.raises(ValueError, match="initial has shape"):
        solve(iterations=1, initial=truth[1:])
