"""Checks of measurements, and how well a model explains them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.inputs import as_real
from ..core.quantity import INDEX, WAVELENGTH, number

_FULL_SCALES = (255, 1023, 4095, 16383, 65535)
_ROUND_OFF = 1e-5


class Data(NamedTuple):
    """Checked values, which of them are below saturation, and the shape of the batch of problems."""

    values: Tensor
    valid: Tensor
    batch: tuple[int, ...]

    def total(self, each: Tensor) -> Tensor:
        """The sum of `each` over the valid pixels of each problem."""
        return (each * self.valid).reshape(*self.batch, -1).sum(-1)

    def mean(self, each: Tensor) -> Tensor:
        return self.total(each) / self.valid.reshape(*self.batch, -1).sum(-1)

    def level(self) -> Tensor:
        """The mean magnitude of each problem's values, shaped to broadcast against them."""
        return self.spread(self.mean(self.values.abs()))

    def too_few(self, share: float) -> Tensor:
        """The problems in which less than this share of the pixels is valid."""
        return self.valid.reshape(*self.batch, -1).float().mean(-1) < share

    def spread(self, each: Tensor, like: Tensor | None = None) -> Tensor:
        """One number for each problem, shaped to broadcast against the values."""
        rank = (self.values if like is None else like).ndim
        return each.reshape(*self.batch, *[1] * (rank - len(self.batch)))


def wavelength_within(wavelength: float, medium_index: float) -> float:
    return number("wavelength", wavelength, WAVELENGTH) / number("medium_index", medium_index, INDEX)


def median(values: Tensor, among: Tensor | None = None) -> Tensor:
    """The median along the last dimension, `among` some of the values, or 0 if there are none.

    `Tensor.median(dim)` has no deterministic form on CUDA.
    """
    if among is None:
        return values.sort(-1)[0][..., (values.shape[-1] - 1) // 2]
    middle = (among.expand_as(values).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.where(among, torch.inf).sort(-1)[0].gather(-1, middle)[..., 0].nan_to_num(posinf=0)


def expands_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether `shape` broadcasts against `target` without adding to it."""
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(n in (1, m) for n, m in sizes)


def which(bad: Tensor) -> str:
    """Where in a batch something is wrong."""
    if bad.numel() == 1:
        return ""
    return f" in {int(bad.sum())} of {bad.numel()} problems (the first is {bad.nonzero()[0].tolist()})"


def checked(
    measured: Any,
    shape: Sequence[int] | None,
    rank: int,
    saturation: float | None,
    dark_planes: bool = False,
    spare: float = 0.0,
) -> Data:
    """Refuse data that hold no answer. The last `rank` dimensions are those of one problem.

    Clipped pixels are left out without a `saturation`, if they are no more than the share `spare`.
    """
    values = as_real(measured, shape, "measurement").detach()
    if values.ndim < rank or not values.numel():
        raise ValueError(f"The measurement has shape {tuple(values.shape)}, but must be (..., planes, H, W).")
    batch = tuple(values.shape[: values.ndim - rank])
    if not values.isfinite().all():
        raise ValueError(
            f"The measurement has {int((~values.isfinite()).sum())} NaN or infinite pixels. Replace them."
        )
    problems = values.reshape(*batch, -1)
    top = problems.amax(-1)
    if (blank := (top <= 0) | (top == problems.amin(-1))).any():
        raise ValueError(
            f"The measurement is all zero, negative or constant{which(blank)}, so there is nothing to "
            "retrieve. Check the file and the exposure."
        )
    if not dark_planes and (dark := ~values.flatten(-2).any(-1)).any():
        raise ValueError(f"Plane {dark.nonzero()[0].tolist()} of the measurement is all zero. Leave it out.")
    valid = values < (torch.inf if saturation is None else saturation)
    if saturation is None:
        each = values.reshape(top.numel(), -1, *values.shape[-2:])
        valid = torch.stack([_unclipped(problem, measured.dtype, spare) for problem in each]).view_as(values)
    data = Data(values, valid, batch)
    if (lost := data.too_few(0.5)).any():
        raise ValueError(
            f"Over half of the pixels are saturated at {saturation:g}{which(lost)}. Use a shorter exposure."
        )
    return data


def _unclipped(planes: Tensor, stored: torch.dtype, spare: float) -> Tensor:
    """Clipping shows as a camera's full scale, or as a plateau at the largest value."""
    top = float(planes.max())
    at_top = planes == top
    ties = int(at_top.sum())
    full = not stored.is_floating_point and stored != torch.bool and top == torch.iinfo(stored).max
    if ties == 1 and not full:
        return planes <= top
    # A symmetric image has ties too, but as many at the next value, give or take round-off.
    lower = planes[planes < top * (1 - _ROUND_OFF)]
    next_ties = int((lower >= lower.max() * (1 - _ROUND_OFF)).sum()) if lower.numel() else ties
    touching = bool((at_top[..., 1:] & at_top[..., :-1]).any())
    plateau = touching and ties > 2 * max(next_ties, 1)
    if not (full or plateau or top in _FULL_SCALES):
        return planes <= top
    if ties > spare * planes.numel():
        raise ValueError(
            f"The measurement is saturated: {ties} pixels are at its largest value, {top:.9g}. Use a shorter "
            f"exposure, or pass saturation={top:.9g} to leave them out (saturation=inf if they are true)."
        )
    return ~at_top


def shared_with_neighbours(data: Data, image: Tensor) -> Tensor:
    """The mean product of adjacent pixels, to which white noise adds nothing."""
    image = image * data.valid
    return data.mean(image * (image.roll(1, -1) + image.roll(1, -2))) / 2


def _contrast(data: Data) -> Tensor:
    return (data.values - data.values.mean((-2, -1), keepdim=True)).double()


def refuse_noise(data: Data) -> None:
    """For images of resolved objects, in which neighbouring pixels must be alike."""
    contrast = _contrast(data)
    chance = (data.values[(0,) * len(data.batch)].numel() * 2) ** -0.5
    if (noise := shared_with_neighbours(data, contrast) <= 5 * chance * data.mean(contrast**2)).any():
        raise ValueError(
            f"The measurement cannot be told from noise{which(noise)}: neighbouring pixels are unrelated. "
            "Check that the object is in view, and collect more light."
        )


def _relative(data: Data, error: Tensor, signal: Tensor, total: Tensor) -> Tensor:
    """The root of the power `error` over `signal`, which counts as at least a tenth of the `total` power."""
    return (error / torch.maximum(signal, 0.1 * total)).sqrt().to(data.values.dtype)


def misfit(data: Data, fit: Tensor) -> Tensor:
    """See `Result.misfit`."""
    contrast = _contrast(data)
    error = shared_with_neighbours(data, (fit - data.values).double()).abs()
    return _relative(data, error, shared_with_neighbours(data, contrast), data.mean(contrast**2))


def differences(data: Data, fit: Tensor) -> tuple[Tensor, Tensor]:
    """For images of one unknown scene, only how they differ from each other tests the model.

    Returns the RMS of `fit − data` over that of those differences, and the share of them that is not noise.
    """
    apart = (data.values - data.values.mean(-3, keepdim=True)).double()
    signal, total = shared_with_neighbours(data, apart), data.mean(apart**2)
    # Noise that the scene has taken up makes the product negative.
    error = shared_with_neighbours(data, (fit - data.values).double()).clamp(min=0)
    return _relative(data, error, signal, total), signal / total


def plane_positions(name: str, positions: Any, data: Data) -> Tensor:
    """One position along the axis for each plane of a stack, (Z,) in float64."""
    held = positions.detach() if isinstance(positions, Tensor) else torch.tensor(np.asarray(positions, float))
    z, planes = held.to(data.values.device, torch.float64), data.values.shape[-3]
    if z.shape != (planes,):
        raise ValueError(
            f"The measurement has {planes} planes, but {name} has shape {tuple(z.shape)}. Give one for each."
        )
    if not z.isfinite().all() or z.max() == z.min():
        raise ValueError(f"{name} must hold at least two different, finite positions, got {z.tolist()}.")
    return z
