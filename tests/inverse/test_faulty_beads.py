"""Recordings that would give a wrong PSF must give the right one, a warning or an error."""

import numpy as np
import pytest
import torch
from scipy.special import j1

from torchoptics import functional as F
from torchoptics.inverse import prepare_psf

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.parametrize("seed", range(4))]


def gaussian(size, width, y=0.0, x=0.0):
    rows, columns = np.ogrid[:size, :size]
    return np.exp(-((rows - size // 2 - y) ** 2 + (columns - size // 2 - x) ** 2) / (2 * width**2))


def camera(light, seed, offset=100):
    rng = np.random.default_rng(seed)
    return (rng.poisson(light) + rng.normal(offset, 2, light.shape)).round()


def error(psf, light):
    return float((F.otf(psf, 128) - F.otf(torch.tensor(light / light.sum()), 128)).abs().max())


BEAD = 3000 * gaussian(64, 1.5)


@pytest.mark.parametrize("offset", [0, 15, 500])
@pytest.mark.parametrize("whole_counts", [True, False])
def test_a_bead_that_was_divided_by_its_sum_loses_its_offset(seed, offset, whole_counts):
    frame = camera(BEAD, seed, offset) if offset else BEAD + 100
    frame = frame * (1 if whole_counts else np.random.default_rng(seed).normal(1, 0.01, frame.shape))
    assert error(prepare_psf((frame / frame.sum()).astype("f4")).psf, BEAD) < 0.03


@pytest.mark.parametrize("margins", [16, ((0, 40), (3, 0))])
def test_padding_with_zeros_changes_nothing(seed, margins):
    frame = camera(BEAD, seed)
    padded = prepare_psf(np.pad(frame, margins))
    assert padded.background == pytest.approx(100, abs=0.3) and error(padded.psf, BEAD) < 0.03
    np.testing.assert_allclose(
        prepare_psf(np.pad(frame, margins), centre=False).psf,
        np.pad(prepare_psf(frame, centre=False).psf, margins),
        atol=1e-8,
    )


@pytest.mark.parametrize("background", [True, 100])
@pytest.mark.parametrize(
    "track", [np.s_[5, 5:7], np.s_[5:7, 50:52], np.s_[:3, :3], np.s_[20, 30:39], np.diag_indices(9)]
)
def test_a_cosmic_ray_does_not_become_the_psf(seed, track, background):
    frame = camera(BEAD, seed)
    expected = prepare_psf(frame, background=background).psf.numpy()
    frame[track] = np.random.default_rng(seed).uniform(10000, 60000, frame[track].shape).round()
    with pytest.warns(UserWarning, match="cosmic ray"):
        assert error(prepare_psf(frame, background=background).psf, expected) < 0.01


def test_a_sharp_bead_is_no_cosmic_ray(seed):
    radius = 1.9 * np.hypot(*np.ogrid[-32:32, -32:32]).clip(1e-9)  # The first dark ring is at two pixels.
    for light in (30000 * (2 * j1(radius) / radius) ** 2, 30000 * gaussian(64, 0.55)):
        assert error(prepare_psf(camera(light, seed)).psf, light) < 0.03


@pytest.mark.parametrize("size", [7, 8])
def test_a_tight_crop_loses_its_offset_with_a_warning(seed, size):
    light = 3000 * gaussian(size, 1)
    with pytest.warns(UserWarning, match=f"only {size} × {size} pixels"):
        assert error(prepare_psf(camera(light, seed, 500)).psf, light) < 0.03
    assert error(prepare_psf(camera(light, seed, 500), background=500).psf, light) < 0.03


def test_a_background_that_cannot_be_seen_is_named(seed):
    with pytest.warns(UserWarning, match="an edge of the frame"):
        prepare_psf(camera(BEAD + np.linspace(0, 3000, 64), seed))
    with pytest.warns(UserWarning, match="set to zero"):
        prepare_psf(np.triu(camera(BEAD, seed), -30))


@pytest.mark.parametrize(("distance", "share"), [(10, 0.3), (10, 0.8), (15, 1), (20, 0.8)])
def test_a_second_bead_is_dropped_or_named(seed, distance, share, recwarn):
    psf = prepare_psf(camera(BEAD + share * np.roll(BEAD, distance, 1), seed)).psf
    named = any(f"second spot, {distance} pixels" in str(warning.message) for warning in recwarn)
    assert named != (error(psf, BEAD) < 0.03)


def test_a_double_helix_and_a_ring_are_one_bead(seed):
    ring = np.exp(-((np.hypot(*np.ogrid[-32:32, -32:32]) - 8) ** 2) / 4)
    for light in (gaussian(64, 2, 3, 4) + gaussian(64, 2, -3, -4), ring + gaussian(64, 1.5)):
        assert error(prepare_psf(camera(5000 * light, seed)).psf, light) < 0.05


def test_a_glow_is_no_bead(seed):
    ramp = 500 + 3.0 * np.indices((64, 80))[1]
    for frame in (ramp, camera(ramp, seed), camera(2000 * gaussian(200, 90, 10, -20), seed)):
        with pytest.raises(ValueError, match="no bead, only a glow"):
            prepare_psf(frame)


def test_saturation_shows_in_a_large_frame_and_after_a_dark_frame(seed):
    with pytest.warns(UserWarning, match="saturated.*255"):
        prepare_psf(camera(1000 * gaussian(400, 1.2), seed, 10).clip(0, 255))
    dark = camera(0 * BEAD, seed + 10)
    with pytest.warns(UserWarning, match="saturated"):
        prepare_psf(camera(4 * BEAD, seed).clip(0, 4095) - dark)
    assert error(prepare_psf(camera(BEAD, seed) - dark).psf, BEAD) < 0.03


@pytest.mark.parametrize("size", [5, 7, 15])
def test_a_computed_psf_that_is_cut_short_keeps_its_wings(seed, size):
    psf = gaussian(size, size / (seed + 2))
    for kernel in (psf / psf.sum(), np.pad(psf / psf.sum(), 5)):
        np.testing.assert_allclose(prepare_psf(kernel).psf, kernel, rtol=1e-6)
