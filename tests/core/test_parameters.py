"""Grids, learnable values, overrides, the cache and the limits."""

import math
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid, learnable, set_array_limit
from torchoptics.core import cache
from torchoptics.core.atomic import atomic_path
from torchoptics.core.extras import require
from torchoptics.functional.numeric import soft_step
from torchoptics.propagation import AngularSpectrum

GRID = Grid((12, 15), 5e-6)
FIELD = torch.randn(12, 15, dtype=torch.complex64, generator=seeded())


@given(st.integers(1, 30), st.integers(1, 30))
def test_the_axis_is_at_half_the_size(rows, columns):
    grid = Grid((rows, columns), (2.0, 3.0))
    (y, x), (fy, fx) = grid.coordinates(), grid.frequencies()
    assert y[rows // 2, 0] == 0 and x[0, columns // 2] == 0 and x[0, 0] == -3 * (columns // 2)
    assert_close(fy[:, 0], torch.fft.fftshift(torch.fft.fftfreq(rows, 2.0, dtype=torch.float64)))
    assert fx.shape == (1, columns)


@pytest.mark.parametrize(
    ("shape", "spacing", "word"),
    [
        (0, 1, "shape"),
        (2.5, 1, "shape"),
        ((1, 2, 3), 1, "shape"),
        (4, -1, "spacing"),
        (4, math.nan, "spacing"),
    ],
)
def test_impossible_grids_are_refused(shape, spacing, word):
    with pytest.raises(ValueError, match=word):
        Grid(shape, spacing)


@pytest.mark.parametrize("bounds", [None, (0, None), (None, 1e-6), (4e-7, 7e-7)])
def test_a_learnable_starts_at_its_value_moves_at_its_scale_and_stays_in_bounds(bounds):
    value = learnable(5e-7, scale=1e-8, bounds=bounds)
    value().backward()
    assert float(value) == pytest.approx(5e-7, rel=1e-12)
    assert float(value.raw.grad) == pytest.approx(1e-8, rel=1e-9)
    for raw in (-1e4, 1e4):
        value.raw.data.fill_(raw)
        assert value.low <= float(value) <= value.high and math.isfinite(float(value))


@pytest.mark.parametrize("keywords", [{"bounds": (1, 2)}, {"scale": 0}, {"scale": [1, 2]}, {"bounds": 3}])
def test_impossible_learnables_are_refused(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        learnable(1.0, **keywords)


def test_a_distance_is_learned_at_an_ordinary_learning_rate():
    target = AngularSpectrum(GRID, 5e-7, 2e-4)(FIELD).abs()
    layer = AngularSpectrum(GRID, 5e-7, learnable(1.7e-4))
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.02)
    for _ in range(120):
        optimiser.zero_grad()
        (layer(FIELD).abs() - target).square().sum().backward()
        optimiser.step()
    assert float(layer.distance) == pytest.approx(2e-4, rel=0.005)


def test_a_parameter_trained_out_of_range_is_reported():
    wavelength = nn.Parameter(torch.tensor(5e-7))
    layer = AngularSpectrum(GRID, wavelength, 1e-4)
    wavelength.data -= 1e-3
    with pytest.raises(ValueError, match="bounds"):
        layer(FIELD)


def test_a_kernel_is_built_once_and_renewed_by_any_setting():
    layer = AngularSpectrum(GRID, 5e-7, 1e-4)
    layer(FIELD)
    kept = len(layer.declared.cache)
    layer.eval()(FIELD)
    assert len(layer.declared.cache) == kept > 0
    layer.boundary = "periodic"
    assert_close(layer(FIELD), AngularSpectrum(GRID, 5e-7, 1e-4, boundary="periodic")(FIELD))


def test_forward_mode_derivatives_pass_a_warm_cache():
    layer, distance = AngularSpectrum(GRID, 5e-7, 1e-4), torch.tensor(1e-4, dtype=torch.float64)
    field = FIELD.to(torch.complex128)
    layer(field, distance=distance)
    _, slope = torch.func.jvp(
        lambda z: layer(field, distance=z), (distance,), (torch.full_like(distance, 1e-12),)
    )
    difference = (layer(field, distance=1e-4 + 1e-12) - layer(field, distance=1e-4 - 1e-12)) / 2
    assert_close(slope, difference, rtol=1e-5, atol=1e-12)


def test_the_cache_keeps_to_its_bytes(monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 1000)
    kernels = cache.KernelCache()
    for key in range(5):
        kernels.put(key, torch.zeros(100))
    assert list(kernels._entries) == [2, 3, 4]


def test_the_array_limit_is_adjustable():
    former = set_array_limit(1000)
    try:
        with pytest.raises(ValueError, match="set_array_limit"):
            AngularSpectrum(GRID, 5e-7, 1e-4)
    finally:
        assert set_array_limit(former) == 1000


@given(st.floats(0, 1))
def test_soft_edges_cover_the_exact_length(shift):
    assert float(soft_step(3 + shift - torch.arange(9, dtype=torch.float64)).sum()) == pytest.approx(
        3.5 + shift
    )


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "result.txt").write_text("old")
    with pytest.raises(RuntimeError), atomic_path(path) as draft:
        draft.write_text("half")
        raise RuntimeError
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]") as caught:
        require("matplotlib", "plot")
    assert "install torchoptics[" not in str(caught.value)


def test_a_map_that_becomes_a_batch_warns():
    layer = AngularSpectrum(Grid((6, 5), 5e-6), 532e-9, 1e-4)
    with pytest.warns(UserWarning, match="cannot vary from pixel to pixel"):
        assert layer(torch.ones(6, 5), medium_index=torch.ones(6, 5)).shape == (6, 5, 6, 5)
