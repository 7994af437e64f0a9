"""The checks that the deconvolution solvers make of their arguments."""

import numpy as np
import torch
from torch import Tensor

from ...core import modes
from ...core.inputs import as_real
from ...core.quantity import POSITIVE, choice, number
from ...functional.padding import BOUNDARIES
from ...limits import warn

# Fewer PSFs than this are more likely to be colours than planes.
FEWEST_PLANES = 5


def image_and_psf(image: Tensor, psf: Tensor, dims: int, boundary: str) -> tuple[Tensor, Tensor]:
    """The image in single or double precision, and the PSF like it with unit sum."""
    choice("dims", dims, (2, 3))
    choice("boundary", boundary, (*BOUNDARIES, "open"))
    image, psf = as_real(image, name="image"), as_real(psf, name="psf")
    for name, tensor in (("image", image), ("psf", psf)):
        if tensor.ndim < dims:
            raise ValueError(f"The {name} has shape {tuple(tensor.shape)}, but dims=3 needs (..., D, H, W).")
    if 0 in image.shape[-dims:]:
        raise ValueError(f"The image has no pixels: its shape is {tuple(image.shape)}.")
    stacks = dims == 2 and min(image.ndim, psf.ndim) > 2
    hint = " For a stack and a 3-D PSF, pass dims=3." if stacks else ""
    check_broadcast(hint, image=image.shape[:-dims], psf=psf.shape[:-dims])
    if stacks and _is_focal_stack(psf) and image.shape[-3] > 1:
        warn(
            f"The psf of shape {tuple(psf.shape)} looks like a focal stack, but with dims=2 plane i of the "
            f"image is deconvolved with plane i of the psf alone.{hint}",
            UserWarning,
        )
    total = psf.sum(tuple(range(-dims, 0)), keepdim=True, dtype=torch.promote_types(psf.dtype, image.dtype))
    # NaN passes, as through any layer: a diverged training run should be reported as that.
    if anywhere(total <= 0):
        raise ValueError(f"psf must have a positive sum, got {float(total.detach().min()):g}.")
    return image, (psf / total).to(image)


def _is_focal_stack(psf: Tensor) -> bool:
    """Whether the contrast of the planes rises steadily to a focus and falls again."""
    values = modes.read(psf) if psf.shape[-3] >= FEWEST_PLANES else None
    if values is None or not values.size:
        return False
    planes = values[(0,) * (psf.ndim - 3)]
    peaks = planes.max((1, 2)) - planes.mean((1, 2))
    rise_and_fall = 2 * peaks.max() - peaks[0] - peaks[-1]
    steady = np.abs(np.diff(peaks)).sum() < 1.5 * rise_and_fall
    return bool(steady and max(peaks[0], peaks[-1]) < 0.75 * peaks.max())


def strength(name: str, value: float | Tensor, image: Tensor, psf: Tensor, dims: int) -> Tensor:
    """A positive number, or one for each image, shaped to broadcast against the pixels."""
    if not isinstance(value, Tensor):
        value = image.new_full((), number(name, value, POSITIVE))
    elif anywhere(value <= 0):
        raise ValueError(f"{name} must be above 0, got {value.tolist()}.")
    check_broadcast(image=image.shape[:-dims], psf=psf.shape[:-dims], **{name: value.shape})
    return value.to(image)[(..., *[None] * dims)]


def per_pixel(name: str, value: float | Tensor, image: Tensor) -> Tensor:
    """A number or a map that is nowhere negative and broadcasts against the image."""
    values = torch.as_tensor(value, dtype=image.dtype)
    if anywhere((values < 0) | ~values.isfinite()):
        raise ValueError(f"{name} must be finite and at least 0, got {value}.")
    check_broadcast(image=image.shape, **{name: values.shape})
    return values.to(image.device)


def anywhere(fault: Tensor) -> bool:
    """Whether `fault` is known to hold somewhere. An accelerator is never made to wait for the answer."""
    values = modes.read(fault)
    return values is not None and bool(values.any())


def check_broadcast(hint: str = "", /, **shapes: torch.Size) -> None:
    """Refuse shapes that do not broadcast, by their names."""
    try:
        torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"These dimensions must broadcast against each other: {listed}.{hint}") from None
