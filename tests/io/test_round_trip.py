import errno

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image as Pillow

from torchoptics.io import read_image, write_image

TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", ">u2", ">f4", "?"]
SIZES = st.floats(1e-10, 10.0)


@pytest.mark.parametrize("suffix", [".tif", ".fits", ".npy"])
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.data(), st.none() | st.tuples(SIZES, SIZES), st.none() | st.tuples(SIZES, SIZES), st.booleans())
def test_any_array_comes_back(tmp_path_factory, suffix, draw, pixel_size, angle, color):
    dtype = np.dtype(draw.draw(st.sampled_from(TYPES)))
    finite = arrays.from_dtype(dtype, allow_nan=False, allow_infinity=False)
    data = draw.draw(
        arrays.arrays(dtype, arrays.array_shapes(min_dims=2, max_dims=4, max_side=5), elements=finite)
    )
    color = color and data.shape[-3:-2] == (3,)
    path = tmp_path_factory.getbasetemp() / f"any{suffix}"
    original = data.copy()
    write_image(path, data, pixel_size=pixel_size, angular_pixel_size=angle, color=color)
    image = read_image(path)
    assert np.array_equal(image.data, original) and np.array_equal(data, original)
    assert image.data.dtype.isnative and image.data.flags.writeable
    assert (image.color, len(image.axes)) == (color, data.ndim)
    assert image.pixel_size == (pixel_size and pytest.approx(pixel_size, rel=1e-12, abs=0))
    assert image.angular_pixel_size == (angle and pytest.approx(angle, rel=1e-12, abs=0))


@pytest.mark.parametrize("suffix", [".TIF", ".fits", ".fits.gz", ".npy", ".png"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(5, 7), (3, 5, 7), (1, 1), (3, 6, 3)])
def test_integers_keep_type_colour_and_pixel_size(tmp_path, suffix, dtype, shape):
    data = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    path = tmp_path / "new" / f"größe{suffix}"
    write_image(path, data, pixel_size=(130e-9, 6.5e-6), color=len(shape) == 3)
    image = read_image(path)
    assert image.data.dtype == dtype and np.array_equal(image.data, data)
    assert (image.pixel_size, image.color) == ((130e-9, 6.5e-6), len(shape) == 3)
    assert torch.equal(image.intensity(), torch.from_numpy(data.astype("f4")) / np.iinfo(dtype).max)


@pytest.mark.parametrize("suffix", [".tif", ".fits", ".npy"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_like_carries_a_stack_of_three_planes_between_formats(tmp_path, suffix, dtype):
    stack = torch.arange(105.0).reshape(3, 5, 7).to(dtype).requires_grad_()
    write_image(tmp_path / "in.tif", stack, pixel_size=130e-9, z_step=300e-9)
    write_image(tmp_path / f"out{suffix}", 2 * stack, like=read_image(tmp_path / "in.tif"))
    image = read_image(tmp_path / f"out{suffix}")
    assert (image.axes, image.pixel_size, image.z_step) == ("ZYX", (130e-9, 130e-9), 300e-9)
    assert torch.equal(image.intensity(gray=True), 2 * stack.float())


def test_other_programs_read_what_is_written(tmp_path):
    data = np.arange(70, dtype=np.uint16).reshape(2, 5, 7) * 900
    for name in ("a.tif", "a.fits", "a.npy"):
        write_image(tmp_path / name, data, pixel_size=(0.2e-6, 0.1e-6), z_step=0.5e-6)
    write_image(tmp_path / "a.png", data[1], pixel_size=1e-6)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert np.array_equal(file.asarray(), data)
        assert file.pages[0].resolution == pytest.approx((10, 5))
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("micron", 0.5)
    values, header = fits.getdata(tmp_path / "a.fits", header=True)
    assert np.array_equal(values, data)
    assert (header["CDELT1"], header["CDELT2"], header["CUNIT1"]) == (0.1e-6, 0.2e-6, "m")
    assert np.array_equal(np.load(tmp_path / "a.npy"), data)
    assert np.array_equal(np.load(tmp_path / "a.npy", mmap_mode="r"), data)
    with Pillow.open(tmp_path / "a.png") as picture:
        assert np.array_equal(picture, data[1])


def test_png_stores_floats_in_16_bits_and_masks_in_one(tmp_path):
    ramp = torch.linspace(0, 1, 1100 * 1000).reshape(1100, 1000)  # more than one band of rows
    write_image(tmp_path / "a.png", ramp, angular_pixel_size=1e-7)
    image = read_image(tmp_path / "a.png")
    assert (image.intensity() - ramp).abs().max() <= 0.5 / 65535 + 2**-24
    assert (image.pixel_size, image.angular_pixel_size) == (None, (1e-7, 1e-7))
    mask = np.eye(5, 11, dtype=bool)
    write_image(tmp_path / "a.png", mask)
    assert np.array_equal(read_image(tmp_path / "a.png").intensity(), mask)


@pytest.mark.parametrize(
    ("name", "data", "options", "cause"),
    [
        ("a.png", np.full((2, 2), 1.01), {}, "from 0 to 1,"),
        ("a.png", np.full((2, 2), -1), {}, "from 0 to 65535"),
        ("a.png", np.full((2, 2), 65536), {}, "from 0 to 65535"),
        ("a.png", np.zeros((2, 4, 4)), {}, "not a stack"),
        ("a.jpg", np.zeros((2, 2)), {}, "cannot be written"),
        ("a.tif", np.full((2, 2), np.nan), {}, "NaN"),
        ("a.tif", np.ma.masked_equal(np.eye(2), 0), {}, "masked"),
        ("a.tif", np.zeros((2, 2), complex), {}, "complex"),
        ("a.tif", np.zeros(4), {}, "no image"),
        ("a.tif", np.zeros((5, 5, 3)), {"color": True}, "3, H, W"),
        ("a.fits", np.zeros((2, 2)), {"pixel_size": 0}, "pixel_size=0"),
        ("a.fits", np.zeros((2, 2)), {"pixel_size": (1, 2, 3)}, "pair"),
        ("a.fits", np.zeros((2, 2)), {"pixel_size": "1 um"}, "no size"),
    ],
)
def test_what_does_not_fit_is_refused_and_the_old_file_stays(tmp_path, name, data, options, cause):
    (tmp_path / name).write_bytes(b"old")
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        write_image(tmp_path / name, data, **options)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_full_disk_is_reported_and_the_old_file_stays(tmp_path, monkeypatch):
    def fail(path, *args, **options):
        path.write_bytes(b"II")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tifffile, "imwrite", fail)
    (tmp_path / "a.tif").write_bytes(b"old")
    with pytest.raises(OSError, match=r"No space left.*a\.tif"):
        write_image(tmp_path / "a.tif", np.eye(2))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_like_of_another_size_is_refused(tmp_path):
    write_image(tmp_path / "a.tif", np.eye(4), pixel_size=1e-6)
    with pytest.raises(ValueError, match="calibration may not hold"):
        write_image(tmp_path / "b.tif", np.eye(8), like=read_image(tmp_path / "a.tif"))
