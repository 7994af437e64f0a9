"""How a PSD shares its variance among Zernike modes."""

import math
from collections.abc import Sequence, Sized
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from ..core.bessel import bessel_table
from ..core.modes import eager
from ..core.quantity import LENGTH, Quantity, count, number
from ..core.random_field import low_share
from ..core.values import Values
from ..functional.numeric import on_device
from ..limits import check_array
from ..pupils.indices import zernike_order
from ..pupils.zernike import noll_indices
from .spectrum import FINE_PANELS, PSD, PolarTable, open_psd

CAPTURE = Quantity(above=0, at_most=0.9999, hint="It is a share of the variance: write 0.95 for 95 %.")
MAX_ORDER = 2000  # The quadrature follows the Bessel functions to twice this argument.
_FEWER = "Use fewer modes (a hybrid RoughSurface needs few at any correlation length)"


def mode_count(order: int) -> int:
    """The modes up to a radial order."""
    return (order + 1) * (order + 2) // 2


def check_covariance(modes: int, batch: Sequence[int] = ()) -> None:
    """Refuse a covariance that, with the arrays that make and factorise it, is past the array limit."""
    check_array(f"With modes={modes}, the work on a Zernike covariance", (*batch, modes, modes), _FEWER, 128)


def _check_order(order: int) -> None:
    if order > MAX_ORDER:
        raise ValueError(
            f"Radial order {order} is past the limit of {MAX_ORDER} ({mode_count(MAX_ORDER):,} modes). "
            f"{_FEWER}."
        )


def orders(modes: int | Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The radial and signed azimuthal orders of a count or a list of Noll indices."""
    if isinstance(modes, Integral | float):
        _check_order(zernike_order(count("modes", modes))[0])
    n, m = np.array([zernike_order(index) for index in noll_indices(modes)]).T
    _check_order(int(n.max()))
    return n, m


def _filters(v: Values, radius: float, order: int, cutoff: float | None) -> tuple[PolarTable, Tensor]:
    """The quadrature, and `√(n+1) J_(n+1)(x) 2/x` (..., order + 1, N) at its `x = 2πfR`."""
    rings = v.polar_table(1 / radius, math.inf if cutoff is None else 2.5 * cutoff, order)
    if cutoff is not None:
        share = low_share(rings.frequency, rings.frequency.new_zeros(()), cutoff)
        rings = PolarTable(rings.frequency, rings.variance * share)
    x = (2 * math.pi * radius) * rings.frequency.squeeze(-1)
    check_array("The Bessel table", (*v.batch_shape(), order + 3, x.shape[-1]), _FEWER, 32)
    # Far out, panels span many oscillations. Paired nodes a quarter-period apart give the mean over them.
    far, odd = x > 2 * math.pi * FINE_PANELS, torch.arange(x.shape[-1], device=x.device) % 2
    snapped = ((x.detach() / math.pi).round() + odd / 2) * math.pi
    table = bessel_table(order + 2, torch.where(far, snapped, x)).movedim(0, -2)
    decay = torch.where(far, snapped / x.clamp(min=1), 1.0).unsqueeze(-2) ** 1.5
    size = torch.arange(1, order + 2, dtype=torch.float64, device=x.device).unsqueeze(1).sqrt()
    return rings, (table.narrow(-2, 0, order + 1) + table.narrow(-2, 2, order + 1)) * decay / size


def _harmonics(rings: PolarTable, order: int) -> Tensor:
    """Each ring's variance weighted by `exp(2ikφ)`, (..., N, order + 1)."""
    return torch.fft.rfft(rings.variance).narrow(-1, 0, order + 1).conj()


def order_variances(v: Values, radius: float, order: int) -> Tensor:
    """The variance (..., order + 1) in each radial order. It does not depend on the lay."""
    rings, filters = _filters(v, radius, order, None)
    each = (filters**2 @ rings.variance.sum(-1, keepdim=True)).squeeze(-1)
    return each * torch.arange(1, order + 2, device=v.device)


def weights(v: Values, radius: float, modes: int | Sequence[int], cutoff: float | None = None) -> Tensor:
    """The variance (..., J) of each mode, for the PSD or for its share below `cutoff`."""
    n, m = orders(modes)
    order = int(n.max())
    rings, filters = _filters(v, radius, order, cutoff)
    check_array("The Zernike weights", (*v.batch_shape(), len(n)), _FEWER)
    if rings.variance.shape[-1] == 1:
        return (filters**2 @ rings.variance).squeeze(-1).index_select(-1, on_device(n, v.device))
    table = (filters**2 @ _harmonics(rings, order).real).flatten(-2)
    mean, lay = (table.index_select(-1, on_device(n * (order + 1) + k, v.device)) for k in (0, abs(m)))
    return mean + lay * on_device(np.sign(m), v.device)


def covariance(v: Values, radius: float, modes: int | Sequence[int], cutoff: float | None = None) -> Tensor:
    """The covariance (..., J, J) of the modes, for the PSD or for its share below `cutoff`."""
    check_covariance(len(modes) if isinstance(modes, Sized) else count("modes", modes), v.batch_shape())
    radial, signed = orders(modes)
    order = int(radial.max())
    rings, filters = _filters(v, radius, order, cutoff)
    n, m = on_device(radial, v.device), on_device(signed, v.device)
    # A mode's transform carries the phase i^n, and an even PSD leaves orders of unlike parity independent.
    gap = n.unsqueeze(1) - n
    sign = (1 - gap % 4) * (gap % 2 == 0)
    pair = n.unsqueeze(1) * (order + 1) + n

    def look_up(table: Tensor, index: Tensor) -> Tensor:
        return table.index_select(-1, index.flatten()).unflatten(-1, index.shape)

    def overlap(weight: Tensor) -> Tensor:
        return ((filters * weight.unsqueeze(-2)) @ filters.mT).flatten(-2)

    if rings.variance.shape[-1] == 1:
        return look_up(overlap(rings.variance.squeeze(-1)), pair) * (sign * (m.unsqueeze(1) == m))
    check_array("The table of harmonics", (*v.batch_shape(), *[order + 1] * 3), _FEWER, 32)
    harmonics = _harmonics(rings, order)
    cosines, sines = (
        torch.cat([overlap(h) for h in part.unbind(-1)], -1) for part in (harmonics.real, harmonics.imag)
    )
    # Products of cos(|m|φ − δ), with δ = π/2 for a sine, are harmonics of the sum and of the difference.
    size, delay, total = m.abs(), (m < 0).long(), filters.new_zeros(())
    for side in (1, -1):
        harmonic, quarters = size.unsqueeze(1) + side * size, (delay.unsqueeze(1) + side * delay) % 4
        index = harmonic.abs() // 2 * (order + 1) ** 2 + pair
        even, odd = look_up(cosines, index) * (1 - quarters), look_up(sines, index) * (2 - quarters)
        total = total + torch.where(quarters % 2 == 0, even, odd * harmonic.sign())
    scale = (1 + (m != 0).double()).sqrt()
    return total * (sign * scale.unsqueeze(1) * scale / 2)


def needed_modes(v: Values, radius: float, capture: float) -> int:
    """The modes of the fewest whole radial orders that hold `capture` of the variance, for all of a batch."""
    host = v.on_host()
    if host is None:
        raise ValueError("The PSD's values cannot be read on this device. Give the number of modes.")
    variance = host.mean_square().unsqueeze(-1)
    for order in (32, 128, 512, MAX_ORDER):
        held = order_variances(host, radius, order).cumsum(-1)
        enough = (held >= capture * variance).reshape(-1, order + 1).all(0)
        if enough.any():
            return mode_count(int(enough.nonzero()[0]))
    raise ValueError(
        f"capture={capture:g} needs more than the limit of {mode_count(MAX_ORDER):,} modes (radial order "
        f"{MAX_ORDER}), which hold {float((held / variance).amax(-1).min()):.1%} of the variance. Use a "
        "hybrid RoughSurface, or lower capture."
    )


@eager
def zernike_covariance(psd: PSD, radius: float, modes: int | Sequence[int]) -> Tensor:
    """The covariance (..., J, J) of a random surface's Zernike height coefficients, in m² and float64.

    Under the default array limit, J is at most 5,792.

    Args:
        psd: The spectrum of the surface.
        radius: Of the mirror, in metres.
        modes: A count, for Noll 1 to that number, or a list of Noll indices.

    >>> from torchoptics.roughness import GaussianPSD
    >>> round(float(zernike_covariance(GaussianPSD(1e-8, 0.01), 0.03, [4, 11])[0, 1]) / 1e-16, 4)
    -0.0238
    """
    return covariance(open_psd(psd)[1], number("radius", radius, LENGTH), modes)


@eager
def zernike_weights(psd: PSD, radius: float, modes: int | Sequence[int]) -> Tensor:
    """The diagonal (..., J) of `zernike_covariance`, up to radial order 2,000. All modes sum to `σ²`."""
    return weights(open_psd(psd)[1], number("radius", radius, LENGTH), modes)


@eager
def zernike_mode_count(psd: PSD, radius: float, *, capture: float = 0.95) -> int:
    """How many modes, in whole radial orders, hold the share `capture` of the variance on a mirror."""
    radius, capture = number("radius", radius, LENGTH), number("capture", capture, CAPTURE)
    return needed_modes(open_psd(psd)[1], radius, capture)


def dense_series(figure: Values, least: int) -> Tensor:
    """A figure's coefficients for Noll 1 to its highest index, or to `least` if that is more."""
    indices, coefficients = figure.table()
    check_covariance(indices[-1])
    empty = coefficients.new_zeros((*coefficients.shape[:-1], max(indices[-1], least)))
    return empty.index_add(-1, on_device(indices, figure.device) - 1, coefficients)
