"""The one place where the bytes of a text file become text."""

import codecs
import re
from pathlib import Path

from .errors import ContentError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

UNDECODED = "\ufffd"
MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))


def read_text(path: Path, encoding: str | None) -> str:
    """The file's text, with `\\n` for every line end and no byte-order mark.

    A file that marks no encoding is UTF-8 unless `encoding` says otherwise. No code page is guessed:
    bytes that are not UTF-8 become `UNDECODED`, and the caller decides whether they matter.
    """
    raw = path.read_bytes()
    if raw.startswith(_WORKBOOKS):
        raise ContentError("this is a workbook or an archive, not text. Save it as CSV or plain text.")
    name = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if name is None and raw.count(0) > len(raw) // 4:  # UTF-16 without a mark: ASCII has a zero byte
        name = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(name) if name else raw.decode("utf-8", "replace")
    except LookupError:
        raise ContentError(f"encoding={name!r} is unknown. Use a name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        raise ContentError(f"byte {error.start} is not valid {name}. Save the file again as UTF-8.") from None
    if "\0" in text:
        raise ContentError("this is a binary or damaged file, not text. Save it again as UTF-8 text.")
    text = re.sub("\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    fenced = re.fullmatch(r"(\s*)```\w*(\n.*\n)```\s*", text, flags=re.DOTALL)  # pasted from Markdown
    return fenced[1] + fenced[2] if fenced else text
