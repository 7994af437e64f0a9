"""TIFF pages that tifffile decodes only with the optional imagecodecs package.

Pillow ships libtiff but converts what it decodes: 16-bit colour is cut to 8 bits, and float64 is unknown.
So it is shown each compressed strip as an 8-bit gray image, which gives the stored bytes back exactly.
"""

import io
import itertools
import struct
from typing import Any

import numpy as np

from ..core.extras import require
from . import pillow
from .errors import ContentError
from .image import bands

_BYTE_CODECS = (5, 50000)  # LZW, Zstandard
_PICTURE_CODECS = (2, 3, 4, 7)  # three kinds of fax, JPEG
_HORIZONTAL, _FLOATING_POINT = 2, 3


def lacks_codec(page: Any) -> bool:
    """Whether tifffile cannot decode `page` with the packages at hand."""
    tifffile = require("tifffile", "io")
    if hasattr(tifffile.tifffile.imagecodecs, "lzw_decode"):
        return False
    return (
        page.compression in _BYTE_CODECS
        or page.compression not in tifffile.TIFF.DECOMPRESSORS
        or page.predictor not in tifffile.TIFF.UNPREDICTORS
        or page.bitspersample not in (1, 8, 16, 32, 64)
    )


def decode_page(page: Any, out: np.ndarray) -> None:
    """Decode `page` into `out`, of shape `(separate samples, H, W, interleaved samples)`."""
    key = page.keyframe
    if key.compression in _PICTURE_CODECS and key.bitspersample in (1, 8):
        _decode_picture(page, out)
        return
    known = key.compression in _BYTE_CODECS or key.compression in require("tifffile", "io").TIFF.DECOMPRESSORS
    packed = key.bitspersample != 8 * out.itemsize
    if (
        not known
        or key.predictor > (1 if packed else _FLOATING_POINT)
        or (packed and (out.dtype.kind not in "bu" or not isinstance(key.bitspersample, int)))
        or key.fillorder != 1
        or key.imagedepth != 1
        or key.is_subsampled
    ):
        raise _unsupported(key)
    planes, height, width, samples = out.shape
    rows, columns = (
        (key.tilelength, key.tilewidth) if key.is_tiled else (min(key.rowsperstrip, height), width)
    )
    corners = itertools.product(range(planes), range(0, height, rows), range(0, width, columns))
    row_bytes = -(-columns * samples * key.bitspersample // 8)
    file = page.parent.filehandle
    for (plane, y, x), offset, count in zip(corners, page.dataoffsets, page.databytecounts, strict=True):
        target = out[plane, y : y + rows, x : x + columns]
        file.seek(offset)
        raw = _decompress(file.read(count), key, len(target), row_bytes)
        for band in bands(raw.shape):
            values = _values(raw[band], key, out.dtype, columns, samples)
            target[band] = values[:, : target.shape[1]]


def _unsupported(page: Any) -> ContentError:
    name = getattr(page.compression, "name", page.compression)
    return ContentError(
        f"decoding this TIFF (compression {name}, {page.bitspersample} bits) needs another package. "
        "Run `pip install imagecodecs`, or save the image uncompressed."
    )


def _decompress(blob: bytes, page: Any, rows: int, row_bytes: int) -> np.ndarray:
    if page.compression not in _BYTE_CODECS:
        plain = require("tifffile", "io").TIFF.DECOMPRESSORS[page.compression](blob)
        return np.frombuffer(plain, np.uint8, rows * row_bytes).reshape(rows, row_bytes)
    # Width, height, bits, compression, min-is-black, strip offset, rows per strip, strip size.
    tags = {
        256: row_bytes,
        257: rows,
        258: 8,
        259: page.compression,
        262: 1,
        273: 110,
        278: rows,
        279: len(blob),
    }
    directory = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    wrapped = io.BytesIO(b"II*\0" + struct.pack("<IH", 8, len(tags)) + directory + bytes(4) + blob)
    with require("PIL.TiffImagePlugin", "io").TiffImageFile(wrapped) as picture:
        try:
            return pillow.decode(picture)[0]
        except OSError:
            if page.compression == _BYTE_CODECS[0]:
                raise
            raise _unsupported(page) from None  # not every build of Pillow has Zstandard


def _values(raw: np.ndarray, page: Any, dtype: np.dtype, columns: int, samples: int) -> np.ndarray:
    """The `(rows, columns, samples)` values in decompressed rows of bytes."""
    rows, bits, width = len(raw), page.bitspersample, dtype.itemsize
    if bits != 8 * width:
        digits = np.unpackbits(raw, axis=1, count=columns * samples * bits)
        return digits.reshape(rows, columns, samples, bits) @ (1 << np.arange(bits, dtype=np.uint32)[::-1])
    if page.predictor == _FLOATING_POINT:  # each row holds differences of bytes, most significant ones first
        summed = np.cumsum(raw.reshape(rows, -1, samples), axis=1, dtype=np.uint8)
        ordered = summed.reshape(rows, width, -1).transpose(0, 2, 1).copy()
        return ordered.view(dtype.newbyteorder(">")).reshape(rows, columns, samples)
    words = raw.view(f"{page.parent.byteorder}u{width}").reshape(rows, columns, samples).astype(f"u{width}")
    if page.predictor == _HORIZONTAL:
        np.cumsum(words, axis=1, dtype=words.dtype, out=words)
    return words.view(dtype)


def _decode_picture(page: Any, out: np.ndarray) -> None:
    """Decode a fax or JPEG page, whose few bits Pillow keeps."""
    key = page.keyframe
    if key.tags.valueof(274, 1) != 1 or not isinstance(page.index, int):
        raise _unsupported(key)  # Pillow would turn the page, or could not find it
    with require("PIL.TiffImagePlugin", "io").TiffImageFile(page.parent.filehandle.path) as picture:
        picture.seek(page.index)
        samples = pillow.decode(picture)
    if key.photometric == 0:  # Pillow has inverted min-is-white, which is the caller's job
        samples = ~samples
    out[...] = samples[..., None] if len(out) > 1 else samples.transpose(1, 2, 0)
