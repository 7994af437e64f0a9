"""Numbers written with a decimal point or a decimal comma, and with separators of thousands."""

import itertools
import re

from .errors import ContentError

Cell = tuple[int, str]  # the line and the text

_BLANK_SEPARATORS = " '’\u00a0\u2009\u202f"
_OTHER = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_BLANK_SEPARATORS}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD", ".ee", other + _BLANK_SEPARATORS) for mark, other in _OTHER.items()
}


def parse(text: str, mark: str) -> float | None:
    """The value of `text` if `mark` is the decimal mark, or None if it then is no number."""
    if text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return float("nan")
    if not _PATTERNS[mark].fullmatch(text):
        return None
    if _OTHER[mark] in text and re.search("[eEdD]", text):
        return None  # nobody groups the thousands of a mantissa
    return float(text.translate(_TO_PYTHON[mark]))


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return text[-1:] != "," and any(parse(text, mark) is not None for mark in _OTHER)


def decimal_mark(columns: list[list[Cell]], delimiter: str) -> str:
    """The decimal mark that the numbers show to be theirs: `0,5` shows it, and `1,234` does not."""
    shown: dict[str, Cell] = {}
    unsure: dict[str, Cell] = {}
    grouped = False
    for line, cell in itertools.chain(*columns):
        marks = [mark for mark in _OTHER if parse(cell, mark) is not None]
        if len(marks) == 1:
            shown.setdefault(marks[0], (line, cell))
            grouped |= _OTHER[marks[0]] in cell
        elif "." in cell or "," in cell:
            unsure.setdefault("." if "." in cell else ",", (line, cell))
    if len(shown) == 2:
        (first, a), (second, b) = sorted(shown.values())
        raise ContentError(
            f"line {first} has {a!r} and line {second} has {b!r}, with another decimal mark. "
            "Use one throughout."
        )
    mark = next(iter(shown), None if delimiter == ";" else ".")
    for sign, found in unsure.items():
        if sign != mark and not grouped:
            raise _two_readings(found, sign)
    if mark == "." and not grouped:
        for column in columns:
            _check_whole_numbers(column, delimiter)
    return mark or "."


def _check_whole_numbers(column: list[Cell], delimiter: str) -> None:
    """Refuse a column such as `500`, `2.000`, `12.000`, whose points look like separators of thousands."""
    pointed = [(line, cell) for line, cell in column if "." in cell]
    plain = [cell.lstrip("+-") for _, cell in column if "." not in cell]
    if not (pointed and plain and all(cell.isdigit() and len(cell) <= 3 for cell in plain)):
        return
    # Where commas separate the cells the point is the rule, and only a needless final zero tells against it.
    doubtful = [(line, cell) for line, cell in pointed if delimiter != "," or cell.endswith("0")]
    if doubtful and all(parse(cell, ",") is not None for _, cell in pointed):
        raise _two_readings(doubtful[0], ".")


def _two_readings(found: Cell, sign: str) -> ContentError:
    line, cell = found
    return ContentError(
        f"line {line}: {cell!r} may be {parse(cell, sign):g} or {parse(cell, _OTHER[sign]):g}. "
        "Pass decimal='.' or decimal=',', or write it without a separator of thousands."
    )
