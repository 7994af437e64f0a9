"""PNG. imagecodecs decodes it. The chunks that hold the pixel size are read and written here."""

import logging
import mmap
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...core.extras import require
from ..containers import from_samples
from ..errors import ContentError
from ..image import Image, Request, bands, check_size, exif_orientation, full_scale_of, upright
from ..sizes import from_resolution, pair, size

SIGNATURE = b"\x89PNG\r\n\x1a\n"

_IHDR = struct.Struct(">IIBBBBB")
_GRAY, _RGB, _PALETTE = 0, 2, 3
_METRE, _RADIAN = b"\x01", b"\x02"
_FILTER_UP = 2

# libpng remarks on odd colour profiles, which are not used here.
logging.getLogger("imagecodecs").addFilter(lambda record: "iCCP" not in record.getMessage())


def read(path: Path, request: Request) -> Image:
    """Read a PNG of any colour type and depth."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        chunks = _checked_chunks(file, request.max_pixels)
        if b"acTL" in chunks:
            raise ContentError("this is an animated PNG. Save its frames as a TIFF stack.")
        samples = np.atleast_3d(require("imagecodecs", "io").png_decode(raw))
    depth, kind = _IHDR.unpack(chunks[b"IHDR"])[2:4]
    if (depth, kind) == (1, _GRAY):
        samples = samples > 0
    if kind == _PALETTE and chunks[b"PLTE"][::3] == chunks[b"PLTE"][1::3] == chunks[b"PLTE"][2::3]:
        samples = samples[..., ::3]  # one of the three equal colours, and any alpha
    image = from_samples(samples, full_scale_of(samples.dtype), samples.shape[2] in (2, 4), **_sizes(chunks))
    with require("PIL.PngImagePlugin", "io").PngImageFile(path) as picture:
        if b"eXIf" in chunks:  # it may follow the pixels, where Pillow has not looked
            picture.info["exif"] = chunks[b"eXIf"]
        return upright(image, exif_orientation(picture))


def _checked_chunks(file: BinaryIO, max_pixels: int) -> dict[bytes, bytes]:
    """The start of each chunk, by name. Verifies all checksums, also those that the decoder would forgive."""
    chunks: dict[bytes, bytes] = {}
    file.seek(len(SIGNATURE))
    while b"IEND" not in chunks:
        head = file.read(8)
        if len(head) < 8:
            raise EOFError("it ends early")
        length, name = struct.unpack(">I4s", head)
        checksum, chunks[name] = zlib.crc32(name), b""
        while length and (block := file.read(min(length, 2**16))):
            checksum, length = zlib.crc32(block, checksum), length - len(block)
            chunks[name] = chunks[name] or block
        if file.read(4) != checksum.to_bytes(4, "big"):
            raise OSError("it ends early" if length else f"wrong checksum in {name.decode('latin-1')}")
        if name == b"IHDR":
            check_size(_IHDR.unpack(chunks[name])[1::-1], max_pixels)
    return chunks


def _sizes(chunks: dict[bytes, bytes]) -> dict[str, Any]:
    scale, density = chunks.get(b"sCAL", b""), chunks.get(b"pHYs", b"")
    if scale[:1] in (_METRE, _RADIAN):
        x, _, y = scale[1:].partition(b"\0")
        return {"pixel_size" if scale[:1] == _METRE else "angular_pixel_size": pair(size(y), size(x))}
    if density[8:] == _METRE and all(counts := struct.unpack(">II", density[:8])):
        return {"pixel_size": from_resolution(1 / counts[1], 1 / counts[0], 1.0)}
    return {}


def write(path: Path, image: Image) -> None:
    """Write one gray or colour image, with its pixel size in an sCAL chunk."""
    data = image.data
    height, width = data.shape[-2:]
    if data.size != height * width * (3 if image.color else 1):
        raise ContentError(
            f"PNG holds one gray or RGB image, not a stack of {data.shape}. Write a .tif file."
        )
    data = data.reshape(-1, height, width)
    depth, gain = _depth(data)
    put = require("PIL.PngImagePlugin", "io").putchunk
    with path.open("wb") as file:
        file.write(SIGNATURE)
        put(file, b"IHDR", _IHDR.pack(width, height, depth, _RGB if image.color else _GRAY, 0, 0, 0))
        if step := image.pixel_size or image.angular_pixel_size:
            put(file, b"sCAL", _METRE if image.pixel_size else _RADIAN, f"{step[1]!r}\0{step[0]!r}".encode())
        packer, above = zlib.compressobj(), None
        for rows in bands(data.shape):
            lines = _scanlines(data[:, rows], depth, gain)
            deltas = np.diff(lines, axis=0, prepend=np.zeros_like(lines[:1]) if above is None else above)
            above = lines[-1:]
            put(file, b"IDAT", packer.compress(np.insert(deltas, 0, _FILTER_UP, axis=1).tobytes()))
        put(file, b"IDAT", packer.flush())
        put(file, b"IEND")


def _depth(data: np.ndarray) -> tuple[int, int]:
    """The bit depth that holds `data`, and the factor from its values to the stored ones."""
    if data.dtype == bool:
        return (1, 1) if len(data) == 1 else (8, 255)
    if data.dtype == np.uint8:
        return 8, 1
    kind, top = ("floats", 1) if data.dtype.kind == "f" else ("integers", 65535)
    if data.min() < 0 or data.max() > top:
        raise ContentError(
            f"PNG takes {kind} from 0 to {top}, and these run from {data.min()} to {data.max()}. "
            "Write a .tif or .fits file, or rescale the values."
        )
    return 16, 65535 // top


def _scanlines(band: np.ndarray, depth: int, gain: int) -> np.ndarray:
    values = band.transpose(1, 2, 0).reshape(band.shape[1], -1)
    if depth == 1:
        return np.packbits(values, axis=1)
    if gain != 1:
        values = np.rint(values.astype(np.float64) * gain)
    return values.astype(f">u{depth // 8}", order="C").view(np.uint8)
