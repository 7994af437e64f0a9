"""From files to a restored stack. The data are windows that SciPy cut out of larger blurred scenes."""

import json
import math
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage, signal, special
from torchoptics_train.cli import main
from torchoptics_train.config import compose
from torchoptics_train.model import Model
from torchoptics_train.restoration import Measured
from torchoptics_train.restoration.psf_files import computed_psf
from torchoptics_train.restoration.restorers import Restorer, with_closed_edge
from torchoptics_train.restoration.survey import survey
from torchoptics_train.restoration.tiling import TILE_VOXELS, volume_tiling
from torchoptics_train.runs.checkpoint import load_model, write_checkpoint

from torchoptics import Grid
from torchoptics.inverse import prepare_psf
from torchoptics.io import Image, read_image, write_image

OFFSET = 200


def beam(width=1.0, planes=9, size=17):
    """The focus of a Gaussian beam, whose planes all hold the same light, as a widefield PSF's do."""
    z, y, x = np.ogrid[:planes, :size, :size]
    variance = width**2 * (1.5 + 0.4 * (z - planes // 2) ** 2)
    psf = np.exp(-((y - size // 2) ** 2 + (x - size // 2) ** 2) / (2 * variance)) / variance
    return psf / psf.sum()


def photograph(psf, shape, photons=1000, seed=0):
    """The counts of a field of spots that runs out of the frame on all sides, and the truth."""
    rng = np.random.default_rng(seed)
    scene = ndimage.gaussian_filter(1.0 * (rng.random([n + 12 for n in shape]) < 0.05 / 4**psf.ndim * 3), 0.8)
    inside = (slice(6, -6),) * psf.ndim
    light = signal.fftconvolve(scene, psf / psf.sum(), "same")[inside].clip(0)
    counts = 2 * rng.poisson(light * photons / light.max()) + rng.normal(OFFSET, 3, shape)
    return counts.round().astype("u2"), scene[inside]


def bead(psf):
    """The PSF as a camera would save it."""
    light = np.pad(psf / psf.max(), [(0, 0)] * (psf.ndim - 2) + [(4, 19), (17, 8)])
    return (np.random.default_rng(9).poisson(20000 * light + 20) + 100).astype("u2")


def likeness(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*overrides, status=0):
        """The result, or what was printed if the command is to fail."""
        fixed = ["input=a.tif", "output_dir=out", "overwrite=true", "progress=false", "check=false"]
        code, text = main(["reconstruct", *fixed, *overrides]), "".join(capsys.readouterr())
        assert code == status, text
        return text if status or not Path("out/a.tif").exists() else read_image("out/a.tif").data

    return command


def report():
    return json.loads(Path("out/a.tif.check.json").read_text())["channels"]


@pytest.mark.parametrize(
    ("method", "least"), [("wiener", 0.8), ("richardson_lucy", 0.9), ("total_variation", 0.9)]
)
def test_a_stack_is_restored_with_its_light_and_without_a_rim(run, method, least):
    counts, truth = photograph(beam(), (12, 37, 42))
    write_image("a.tif", counts)
    write_image("bead.tif", bead(beam()))
    result = run("psf=bead.tif", f"method={method}", *["boundary=open"] * (method != "richardson_lucy"))
    assert result.shape == counts.shape and likeness(counts, truth) < least - 0.05 < least < likeness(
        result, truth
    )
    assert (result - OFFSET).sum() == pytest.approx((counts - float(OFFSET)).sum(), rel=0.01)
    rim = ~np.pad(np.ones((8, 33, 38), bool), 2)
    assert likeness(result[rim], truth[rim]) > least - 0.05


@pytest.mark.parametrize("width", [1.0, 1.5])
def test_the_check_fires_for_a_psf_that_is_too_wide_and_only_then(run, width):
    write_image("a.tif", photograph(beam(), (12, 37, 42))[0])
    write_image("bead.tif", bead(beam(width)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run("psf=bead.tif", "method=richardson_lucy", "check=true")
    assert any("does not explain the data" in str(w.message) for w in caught) == (width > 1)
    assert report()[0]["misfit"] > 1.3 if width > 1 else report()[0]["misfit"] == pytest.approx(1, abs=0.15)
    assert Path("out/a.tif.check.png").stat().st_size > 10000


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("psf", "shape", "photons", "seed"),
    [
        (beam(1.6)[4], (48, 50), 30000, 100),
        (beam(1.6)[4], (48, 50), 30000, 101),
        (beam(), (12, 37, 42), 1000, 100),
    ],
    ids=["noise in the bead's outskirts", "an early stop", "much light from beyond the frame"],
)
def test_the_right_psf_gives_a_good_result_and_no_warning(run, psf, shape, photons, seed):
    counts, truth = photograph(psf, shape, photons, seed)
    write_image("a.tif", counts)
    write_image("bead.tif", bead(psf))
    assert likeness(run("psf=bead.tif", "method=richardson_lucy", "check=true"), truth) > 0.95


def test_the_check_fires_for_a_result_that_is_too_smooth(run):
    write_image("a.tif", photograph(beam()[4], (60, 64))[0])
    write_image("bead.tif", bead(beam()[4]))
    with pytest.warns(UserWarning, match="may not suit this specimen"):
        run("psf=bead.tif", "method=wiener", "regularization=3", "check=true")


def test_each_channel_of_a_time_series_gets_its_own_psf(run):
    psfs = [beam()[4], beam(1.6)[4]]
    pairs = [[photograph(psf, (48, 50), 300 * 10**c, seed=t) for c, psf in enumerate(psfs)] for t in range(2)]
    counts, truth = np.moveaxis(np.array(pairs), 2, 0)
    write_image("a.tif", counts.astype("f4"), axes="TCYX")
    for name, psf in zip("bc", psfs, strict=True):
        write_image(f"{name}.tif", bead(psf))
    result = run("psf=[b.tif,c.tif]", "method=richardson_lucy")
    assert all(likeness(result[index], truth[index]) > 0.93 for index in np.ndindex(2, 2))
    assert "3 of psf for 2 channel" in run("psf=[b.tif,c.tif,c.tif]", "method=wiener", status=1)


def test_planes_that_a_file_calls_time_points_are_warned_of_and_can_be_made_a_volume(run):
    counts = photograph(beam(), (6, 24, 24))[0]
    write_image("a.tif", counts, axes="TYX")
    write_image("z.tif", counts, axes="ZYX")
    write_image("psf.tif", beam())
    fixed = ("psf=psf.tif", "method=richardson_lucy", "offset=200", "boundary=open")
    with pytest.warns(UserWarning, match="add dims=3"):
        run(*fixed)
    run(*fixed, "input=z.tif")
    np.testing.assert_allclose(run(*fixed, "dims=3"), read_image("out/z.tif").data, rtol=1e-5)


def test_tiles_in_three_dimensions_leave_no_seam(run):
    write_image("a.tif", photograph(beam(), (80, 16, 80))[0])
    write_image("bead.tif", bead(beam()))
    fixed = ("psf=bead.tif", "method=richardson_lucy", "iterations=8", "offset=200", "boundary=open")
    whole, tiled = run(*fixed), run(*fixed, "tile=48", "overlap=16")
    assert 0 < np.abs(tiled - whole).max() < 0.03 * whole.max()


@pytest.mark.parametrize("shape", [(100, 2048, 2048), (2000, 300, 300), (5, 4000, 90)])
def test_a_tile_with_its_margins_has_a_bounded_size(shape):
    tiling = volume_tiling(shape, (64, 64, 64), 768, 128)
    cuts = zip((tiling.deep, tiling, tiling), shape, strict=True)
    sides = [max(len(weights) for _, weights in axis.spans(length)) for axis, length in cuts]
    assert math.prod(side + min(side, 64) for side in sides) <= TILE_VOXELS


def test_a_computed_psf_at_low_na_is_airys_and_comes_from_the_metadata(run):
    image = Image(np.zeros((8, 8)), "YX", 1.0, pixel_size=(1e-7, 1e-7))
    psf = computed_psf(image, 5e-7, 0.3, 1.0, None).prepared.psf.numpy()
    v = (2 * np.pi * 0.3 / 5 * np.hypot(*np.ogrid[-48:49, -48:49])).clip(1e-9)
    np.testing.assert_allclose(psf / psf.max(), (2 * special.j1(v) / v) ** 2, atol=0.015)
    counts, truth = photograph(((2 * special.j1(v) / v) ** 2)[::3, ::3], (60, 64))
    write_image("a.tif", counts, like=Image(counts, "YX", 1.0, pixel_size=(3e-7, 3e-7)))
    assert "the blur is unknown" in run("method=wiener", status=1)
    result = run("method=richardson_lucy", "na=0.3", "wavelength=5e-7", "immersion_index=1")
    assert likeness(result, truth) > 0.9
    known = Image(
        counts, "YX", 1.0, pixel_size=(3e-7, 3e-7), na=0.3, immersion_index=1.0, wavelengths=(5e-7,)
    )
    write_image("a.ome.tif", counts, like=known)
    run("input=a.ome.tif", "method=richardson_lucy")
    np.testing.assert_allclose(read_image("out/a.ome.tif").data, result, rtol=1e-3)


@pytest.mark.parametrize("pixels", [(0.25, 0.25), (0.48, 0.3), (2.0, 2.0)])
def test_a_computed_psf_is_airys_pattern_over_each_pixel(pixels):
    """The pixels are in units of λ/NA. At so low an NA the vectorial PSF is the scalar one."""
    image = Image(np.zeros((4, 4)), "YX", 1.0, pixel_size=tuple(p * 5e-7 / 0.02 for p in pixels))
    psf = computed_psf(image, 5e-7, 0.02, 1.0, None).prepared.psf.numpy()
    nodes, weights = np.polynomial.legendre.leggauss(16)
    y, x = (((np.arange(len(psf)) - len(psf) // 2)[:, None] + nodes / 2) * p for p in pixels)
    v = 2 * np.pi * np.hypot(y[:, :, None, None], x)
    right = np.einsum("iajb,a,b->ij", (2 * special.j1(v) / v) ** 2, weights, weights)
    np.testing.assert_allclose(psf / psf.max(), right / right.max(), atol=1e-3)


def test_a_network_is_trained_once_and_serves_the_series(run):
    counts, truth = photograph(beam()[4], (48, 50))
    write_image("a.tif", counts)
    write_image("bead.tif", bead(beam()[4]))
    first = run("psf=bead.tif", "steps=2")
    assert likeness(first, truth) > 0.9
    assert "already holds a network" in run("input=bead.tif", "psf=bead.tif", "overwrite=false", status=1)
    os.remove("bead.tif")
    os.remove("out/psf.npy")
    np.testing.assert_allclose(run("checkpoint=out"), first, rtol=1e-3)


def save(*overrides, shape=(32, 32)):
    model = Model(compose("train", list(overrides)), shape).eval()
    write_checkpoint(Path("checkpoint.pt"), model, step=0, optimizer=None, split={})
    return model


def test_a_checkpoint_holds_its_measured_psf(run):
    write_image("bead.tif", bead(beam()), pixel_size=1e-7, z_step=2e-7)
    psf = save("optics=measured", "optics.psf=bead.tif").optics.psf()
    os.remove("bead.tif")
    model = load_model(".")
    assert torch.equal(model.optics.psf(), psf) and model.optics.grid.spacing == (1e-7, 1e-7)
    point = torch.zeros(1, 1, 17, 17)
    point[..., 8, 8] = 1
    np.testing.assert_allclose(model.optics_for(point)(point)[0, 0], beam()[4] / beam()[4].sum(), atol=3e-3)


def test_a_folder_from_retrieve_is_resampled_to_the_images(run):
    write_image("fit/psf.tif", beam(2, size=41).astype("f4"), pixel_size=5e-8, z_step=2e-7)
    psf = Measured(Grid(32, 1e-7), "fit", plane=5).psf().numpy()
    variance = (psf.sum(0) * (np.arange(len(psf)) - len(psf) // 2) ** 2).sum()
    assert variance == pytest.approx(1.9 + (1 - 1 / 4) / 12, rel=0.01)  # The wider pixel adds its own.


def test_a_hologram_becomes_a_phase(run):
    model = save("experiment=holography", "noise=none")
    picture = torch.tensor(ndimage.gaussian_filter(np.pad(np.ones((8, 10)), 12), 1)).float()[None, None]
    hologram, phase = model.measure(picture)
    write_image("a.tif", 100 + 900 * hologram[0, 0].numpy())
    with pytest.warns(UserWarning, match="does not explain"):  # The network is untrained.
        result = run("checkpoint=.", "offset=100", "check=true")
    np.testing.assert_allclose(result, model(hologram / hologram.mean())[0, 0].detach(), atol=0.02)
    assert likeness(result, phase.numpy()) > 0.9


def test_a_burst_becomes_one_image(run):
    model = save("experiment=seeing", "task.frames=3")
    frames = torch.rand(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    write_image("a.tif", 500 * frames[0].numpy() / frames.max().item(), axes="TYX")
    expected = 500 * model(frames / frames.max())[0, 0].detach()
    np.testing.assert_allclose(run("checkpoint=.", "check=true"), expected, atol=0.5)


def test_an_emitter_becomes_a_table_of_zernike_coefficients(run):
    model = save("experiment=aberrations", "noise=none", shape=(24, 24))
    truth = torch.zeros(1, model.task.modes - 1)
    truth[0, 3] = 30e-9
    write_image("a.tif", 1000 * model.measure(truth)[0][0].detach().numpy())
    run("checkpoint=.")
    table = np.genfromtxt("out/a.csv", delimiter=",", names=True)
    assert table["noll_5"] == pytest.approx(30e-9, abs=5e-9) and abs(table["noll_6"]) < 5e-9


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("psf=nowhere", "no PSF 'nowhere'"),
        ("psf=flat.npy method=wiener", "flat"),
        ("psf=nan.npy", "NaN"),
        ("psf=a.tif method=lucy", "no method=lucy"),
        ("psf=a.tif method=wiener iterations=3", "iterations has no effect"),
        ("psf=a.tif checkpoint=.", "not both"),
        ("psf=a.tif method=wiener dims=3", "needs a stack"),
        ("na=1.4 wavelength=5e-7", "states no pixel_size"),
    ],
)
def test_bad_input_is_named(run, overrides, message):
    write_image("a.tif", bead(beam()[4]))
    np.save("flat.npy", np.ones((9, 9)))
    np.save("nan.npy", np.full((9, 9), np.nan))
    assert message in run(*overrides.split(), status=1)
    assert not Path("out").exists()


def test_a_result_that_lacks_the_light_from_beyond_its_frame_is_finished_with_a_closed_edge():
    psf, truth = beam(1.6, planes=1)[0], np.zeros((24, 26))
    truth[10, 12], truth[0] = 5e4, 3e3
    light = ndimage.convolve(truth, psf, mode="nearest")
    counts = np.random.default_rng(0).poisson(light + 100).astype("f4")
    prepared = prepare_psf(torch.tensor(psf).float(), background=False, centre=False)
    found = survey(torch.tensor(counts), prepared, 100.0, "edge")
    spot = Restorer(lambda piece: (100 + truth * (truth > 1e4)).astype("f4")[None], None, 100.0, {})
    result = with_closed_edge(spot, found, prepared).restore(counts[None])[0] - 100
    assert np.abs(ndimage.convolve(result, psf, mode="nearest") - light).max() < 0.05 * light.max()
    assert result[10, 12] == pytest.approx(5e4, rel=0.05)
