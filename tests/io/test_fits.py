import gzip
import math
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from torchoptics.io import read_image, write_image

STORED = np.array([[-32768, -1, 0], [1, 77, 32767]], np.int16)
ARCSEC = math.radians(1 / 3600)
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -30.0, "CRPIX1": 2, "CRPIX2": 1}
# Columns of 0.1" and rows of 0.2", turned by atan(4/3).
TURNED = {"CD1_1": -0.06 / 3600, "CD2_1": 0.08 / 3600, "CD1_2": 0.16 / 3600, "CD2_2": 0.12 / 3600}


@pytest.fixture
def save(tmp_path):
    def write(stored, **cards):
        hdu = fits.PrimaryHDU(stored.copy())
        hdu.header.update(cards)
        hdu.writeto(tmp_path / "a.fits", overwrite=True)
        return tmp_path / "a.fits"

    return write


@pytest.mark.parametrize(
    ("gain", "zero", "dtype"), [(1, 0, "i2"), (1, 32768, "u2"), (0.25, 100, "f4"), (1e-3, 1e6, "f8")]
)
def test_scaled_integers(save, gain, zero, dtype):
    image = read_image(save(STORED, BSCALE=gain, BZERO=zero))
    assert image.data.dtype == np.dtype(dtype)
    assert np.array_equal(image.data, STORED.astype(float) * gain + zero)


@pytest.mark.parametrize(("gain", "zero"), [(1, 0), (1, 32768), (0.5, 3)])
def test_blank_pixels_are_reported_or_filled(save, gain, zero):
    path = save(STORED, BSCALE=gain, BZERO=zero, BLANK=77)
    with pytest.raises(ValueError, match=r"a\.fits: .*1 of 6 pixels, first at \(1, 1\)"):
        read_image(path)
    for fill in (0, -0.5, np.nan):
        expected = np.where(STORED == 77, fill, STORED.astype(float) * gain + zero)
        assert np.array_equal(read_image(path, fill=fill).data, expected, equal_nan=True)
    assert read_image(save(STORED, BLANK=5)).data.dtype == np.int16


def test_images_in_extensions(tmp_path):
    unsigned, table = (
        STORED.view(np.uint16),
        fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1])]),
    )
    science = fits.CompImageHDU(unsigned, name="SCI")
    hdus = [fits.PrimaryHDU(), table, fits.ImageHDU(np.eye(2), name="ERR"), science]
    fits.HDUList(hdus).writeto(path := tmp_path / "a.fits.fz")
    assert np.array_equal(read_image(path).data, unsigned)
    for index in (2, "err"):
        assert np.array_equal(read_image(path, index=index).data, np.eye(2))
    with pytest.raises(ValueError, match=r"2 \(ERR\), 3 \(SCI\)"):
        read_image(path, index=1)
    write_image(tmp_path / "b.fits", unsigned / 2, like=read_image(path))
    assert np.array_equal(fits.getdata(tmp_path / "b.fits"), unsigned / 2)
    fits.HDUList(hdus[:2]).writeto(path, overwrite=True)
    with pytest.raises(ValueError, match="no HDU holds an image"):
        read_image(path)


@pytest.mark.parametrize(
    ("cards", "metres", "arcsec"),
    [
        ({**SKY, **TURNED}, None, (0.2, 0.1)),
        ({**SKY, "CDELT1": -1 / 3600, "CDELT2": 2 / 3600, "XPIXSZ": 9, "YPIXSZ": 9}, (9e-6, 9e-6), (2, 1)),
        ({"PIXSCALE": 0.5}, None, (0.5, 0.5)),
        ({"CUNIT1": "um", "CUNIT2": "mm", "CDELT1": 2, "CDELT2": 3}, (3e-3, 2e-6), None),
        ({"CTYPE1": "WAVE", "CUNIT1": "nm", "CUNIT2": "mm", "CDELT1": 2, "CDELT2": 3}, None, None),
        ({"CDELT1": 1, "CDELT2": 1}, None, None),
    ],
)
def test_angles_are_never_taken_for_lengths(save, cards, metres, arcsec):
    image = read_image(save(STORED, **cards))
    assert image.pixel_size == metres
    assert image.angular_pixel_size == (
        arcsec and pytest.approx(np.multiply(arcsec, ARCSEC), rel=1e-12, abs=0)
    )


@pytest.mark.parametrize("pixel_size", [None, 15e-6])
def test_like_keeps_world_coordinates_and_drops_the_scaling(save, tmp_path, pixel_size):
    path = save(STORED, **SKY, **TURNED, OBJECT="M 79", BSCALE=0.5, BZERO=10, BLANK=5)
    image = read_image(path)
    write_image(tmp_path / "b.fits", image.data * 1e5, like=image, pixel_size=pixel_size)
    values, header = fits.getdata(tmp_path / "b.fits", header=True)
    assert np.array_equal(values, image.data * 1e5) and header["OBJECT"] == "M 79"
    assert np.array_equal(WCS(header).calc_footprint(), WCS(fits.getheader(path)).calc_footprint())
    assert read_image(tmp_path / "b.fits").pixel_size == (pixel_size and (pixel_size, pixel_size))


def test_a_malformed_card_stops_neither_reading_nor_writing(save, tmp_path):
    path = save(STORED, OBJECT="M 79", PIXSCALE=0.25)
    path.write_bytes(path.read_bytes().replace(b"'M 79    '", b"M 79 \xb0 ?  ").replace(b"0.25", b"0,25"))
    write_image(tmp_path / "b.fits", STORED, like=read_image(path))
    assert np.array_equal(read_image(tmp_path / "b.fits").data, STORED)


@pytest.mark.parametrize("names", [("SCI", "SCI"), ("CCD1", "CCD2")])
def test_the_other_chips_of_a_mosaic_are_not_dropped_in_silence(tmp_path, names):
    chips = [fits.ImageHDU(STORED // (n + 1), name=name, ver=n + 1) for n, name in enumerate(names)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(path := tmp_path / "a.fits")
    with pytest.warns(UserWarning, match=r"a\.fits: only HDU 1 .* 2 \(.*index="):
        assert np.array_equal(read_image(path).data, STORED)
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(read_image(path, index=2).data, STORED // 2)


@pytest.mark.parametrize("length", [3 * 2880 + 100, 5 * 2880 + 100], ids=["in data", "in a header"])
def test_a_file_cut_before_its_science_image_does_not_give_another(tmp_path, length):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=np.ones(1000))])
    hdus = [fits.PrimaryHDU(np.eye(2)), table, fits.ImageHDU(STORED, name="SCI")]
    fits.HDUList(hdus).writeto(path := tmp_path / "a.fits")
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"a\.fits: .*cut short"):
        read_image(path)
    assert np.array_equal(read_image(path, index=0).data, np.eye(2))


def test_the_checksum_of_a_gzipped_file_is_verified(save, tmp_path):
    packed = bytearray(gzip.compress(save(STORED).read_bytes(), compresslevel=0))
    packed[packed.index(STORED.astype(">i2").tobytes())] ^= 1
    (tmp_path / "a.fits.gz").write_bytes(packed)
    with pytest.raises(ValueError, match="corrupt"):
        read_image(tmp_path / "a.fits.gz")
