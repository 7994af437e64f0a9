"""The refractive index of air, and its fluctuations, from the weather."""

from types import MappingProxyType

from torch import Tensor

from ..core import modes
from ..core.inputs import checked
from ..core.quantity import LENGTH, NON_NEGATIVE, Quantity, Value
from ..limits import warn

TYPICAL_CN2 = MappingProxyType({"weak": 6.4e-17, "middling": 1.6e-15, "strong": 2.5e-13})
"""Typical values of Cn² near the ground, in m^(−2/3)."""

_PER_PASCAL = 79e-8  # K/Pa
_HEAT_CAPACITY_RATIO = 1.4
_KELVIN = Quantity("K", at_least=100, hint="Temperatures are in kelvin: 15 °C is 288.15.")


def air_refractivity(pressure: Value, temperature: Value) -> Tensor:
    """`n − 1 = 7.9e-7 p/T` of visible light, for a `pressure` in pascals and a `temperature` in kelvin.

    >>> round(float(air_refractivity(101325, 288.15)), 6)
    0.000278
    """
    pascals = checked("pressure", pressure, Quantity("Pa", above=0))
    kelvin = checked("temperature", temperature, _KELVIN)
    # On Earth, air at this pressure is 30 km up and far colder.
    suspect = modes.read((pascals > 400) & (pascals < 1100) & (kelvin > 255))
    if suspect is not None and suspect.any():
        warn("The pressure looks like millibars. It is in pascals: 1013 mbar is 101300.", UserWarning)
    return _PER_PASCAL * pascals / kelvin


def cn2_from_temperature(pressure: Value, temperature: Value, difference: Value, separation: Value) -> Tensor:
    """`Cn² = (7.9e-7 p/T²)² C_T²`, where `C_T² = difference² / separation^(2/3)`.

    Args:
        pressure: In pascals.
        temperature: In kelvin.
        difference: The RMS difference in kelvin between two thermometers.
        separation: Their distance in metres. With 1, `difference` is `C_T` itself.
    """
    slope = air_refractivity(pressure, temperature) / checked("temperature", temperature, _KELVIN)
    spread = checked("difference", difference, NON_NEGATIVE)
    return (slope * spread) ** 2 * checked("separation", separation, LENGTH) ** (-2 / 3)


def adiabatic_index_change(pressure: Value, temperature: Value, difference: Value) -> Tensor:
    """`δn = 7.9e-7 p δT / ((γ − 1) T²)` of air that compression, as in sound, warms by `difference` kelvin.

    Turbulent mixing is at constant pressure instead: its `δn` has the other sign and is 0.4 times as large.
    """
    slope = air_refractivity(pressure, temperature) / checked("temperature", temperature, _KELVIN)
    return slope * checked("difference", difference, Quantity("K")) / (_HEAT_CAPACITY_RATIO - 1)
