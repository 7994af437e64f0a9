"""The numberings of Zernike modes. A negative azimuthal order `m` is a sine."""

import math
from collections.abc import Mapping
from typing import Any, Literal

from ..core.quantity import choice, count

Numbering = Literal["noll", "ansi", "fringe"]

# The classic Fringe set: six rings of equal n + |m|, and then the next spherical term.
_FRINGE = [
    (2 * ring - m, sign * m)
    for ring in range(6)
    for m in range(ring, -1, -1)
    for sign in (1, -1)[: 1 + (m > 0)]
] + [(12, 0)]


def zernike_order(index: int, numbering: Numbering = "noll") -> tuple[int, int]:
    """The radial and azimuthal orders `(n, m)` of a mode.

    >>> zernike_order(7), zernike_order(12, "ansi"), zernike_order(9, "fringe")
    ((3, -1), (4, 0), (4, 0))
    """
    choice("numbering", numbering, ("noll", "ansi", "fringe"))
    index = count(f"A Zernike index in {numbering} numbering", index, 0 if numbering == "ansi" else 1)
    if numbering == "fringe":
        if index > len(_FRINGE):
            raise ValueError(f"The Fringe set ends at 37, got {index}. Use Noll indices for higher modes.")
        return _FRINGE[index - 1]
    before = index if numbering == "ansi" else index - 1
    n = (math.isqrt(8 * before + 1) - 1) // 2
    place = before - n * (n + 1) // 2
    if numbering == "ansi":
        return n, 2 * place - n
    m = place + (n + place) % 2
    return n, -m if index % 2 else m


def noll_index(n: int, m: int) -> int:
    """The Noll index of the mode with radial order `n` and azimuthal order `m`."""
    if count("The radial order n", n, 0) < abs(m) or (n - m) % 2:
        raise ValueError(f"There is no Zernike mode (n={n}, m={m}): n − |m| must be even and not negative.")
    first = n * (n + 1) // 2 + abs(m)
    return first + 1 if m == 0 or first % 2 != (m < 0) else first


def rms_factor(n: int, m: int) -> float:
    """What turns a mode of unit peak into one of unit RMS."""
    return math.sqrt((n + 1) * (2 if m else 1))


def convert_zernike(
    coefficients: Mapping[int, Any], source: Numbering, target: Numbering = "noll"
) -> dict[int, Any]:
    """The same wavefront in another convention.

    Noll and ANSI modes have unit RMS and Fringe modes unit peak, so Fringe coefficients are rescaled.

    >>> convert_zernike({3: 1.0}, "ansi"), convert_zernike({2: 1.0}, "fringe")
    ({5: 1.0}, {2: 0.5})
    """
    choice("target", target, ("noll", "ansi", "fringe"))
    converted = {}
    for index, value in coefficients.items():
        n, m = zernike_order(index, source)
        if target == "fringe":
            if (n, m) not in _FRINGE:
                raise ValueError(
                    f"Mode {index} (n={n}, m={m}) is not among the 37 Fringe terms. Leave it out."
                )
            new = _FRINGE.index((n, m)) + 1
        else:
            new = noll_index(n, m) if target == "noll" else (n * (n + 2) + m) // 2
        power = (target == "fringe") - (source == "fringe")
        converted[new] = value * rms_factor(n, m) ** power if power else value
    return converted
