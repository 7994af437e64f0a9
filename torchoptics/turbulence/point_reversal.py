"""Time reversal between points, through the Rytov Green's function."""

import torch
from torch import Tensor

from ..core.inputs import checked
from ..core.quantity import NON_NEGATIVE, Quantity, Value
from ..functional.carrier import with_carrier
from ..limits import check_array
from .green import POINT, RayPairs
from .moments import Means, Moments


def reversal_points(
    source: Value, mirror: Value, target: Value, amplitude: Value, reflectance: Value
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The sources (S, 3), the mirror (M, 3), the targets (..., 3), and `χ Ψ₀` (M, S)."""
    s, m = (
        checked(name, points, POINT).reshape(-1, 3)
        for name, points in (("source", source), ("mirror", mirror))
    )
    if not (isinstance(amplitude, Tensor) and amplitude.is_complex()):
        amplitude = checked("amplitude", amplitude, Quantity())
    share = checked("reflectance", reflectance, NON_NEGATIVE)
    for name, values, points in (("amplitude", amplitude, s), ("reflectance", share, m)):
        if values.numel() not in (1, len(points)):
            raise ValueError(
                f"{name} has {values.numel()} values for {len(points)} points. Give one, or one each."
            )
    strength = share.reshape(-1, 1).to(m.device) * amplitude.flatten().to(m.device)
    return s, m, checked("target", target, POINT), strength.expand(len(m), len(s))


def mean_return(
    moments: Moments, outward: RayPairs, homeward: RayPairs, strength: Tensor, order: int
) -> Means:
    """The means (..., targets) for rays `outward` (M, S) and `homeward` (targets, M).

    The returned field is `Σ a exp(X)` over the mirror and the sources, and each `X = Φ(r, m) + conj Φ(m, s)`
    is Gaussian. So its mean is `Σ b`, with `b = a exp(E[X²]/2)`, and its mean intensity
    `Σ b conj(b′) exp(E[X conj X′])`. The piston is the same both ways, and cancels.
    """
    mirrors, sources = strength.shape
    size = (mirrors * sources, *moments.gains.shape[:-2], *moments.period)
    check_array("The weights of the rays", size, "Use fewer points, slices or samples", 32)
    check_array("The table of pairs of rays", (mirrors * sources,) * 2, "Use fewer points")

    def leg(rays: RayPairs, part: slice) -> tuple[Tensor, Tensor]:
        """The weights, and `G₀` (..., pairs) with the mean second-order term."""
        weights, clear = moments.weights(rays, part), with_carrier(rays.clear, rays.cycles).flatten()[part]
        if order == 1:
            return weights, clear
        square, power, _, phase = moments.of_rays(rays, part, weights)
        return weights, clear * torch.exp(1j * phase - (square + power) / 2).movedim(0, -1)

    there, caught = leg(outward, slice(None))
    caught = (caught.unflatten(-1, strength.shape) * strength.to(caught.device)).conj()
    fields, intensities = [], []
    for start in range(0, homeward.clear.numel(), mirrors):
        back, returned = leg(homeward, slice(start, start + mirrors))
        weights = (back.unsqueeze(1) + there.unflatten(0, strength.shape).conj()).flatten(0, 1)
        clear, half = (
            (returned.unsqueeze(-1) * caught).flatten(-2),
            moments.forms(weights)[0].movedim(0, -1) / 2,
        )
        exponent = moments.products(weights) + half.unsqueeze(-1) + half.unsqueeze(-2).conj()
        fields.append((clear * half.exp()).sum(-1))
        intensities.append(
            (clear.unsqueeze(-1) * clear.unsqueeze(-2).conj() * exponent.exp()).sum((-2, -1)).real
        )
    return Means(torch.stack(fields, -1), torch.stack(intensities, -1))
