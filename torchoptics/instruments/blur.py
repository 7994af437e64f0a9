"""Imaging through a point spread function that is given, not computed."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

from torch import Tensor

from .. import functional as F
from ..core.component import Layer
from ..core.inputs import as_real
from ..core.quantity import Quantity, choice

_Boundary = Literal["zero", "reflect", "edge", "periodic"]


class Blur(Layer):
    """An instrument with any PSF: `image = psf ∗ object`, for images or volumes of any size.

    The PSF may be measured, may differ for each channel or sample, and may be a Parameter. It is used as it
    is, so give it the object's pixel size, and a sum of 1 to keep the light. A call may bring another one, as
    in `blur(image, psf=other)`, and `blur.psf = other` replaces it.

    Args:
        psf: `(..., h, w)`, or `(..., d, h, w)` with `dims=3`, of any size and centred at `n // 2`. For
            images `(B, C, H, W)`, `(C, h, w)` is one per channel and `(B, 1, h, w)` one per sample.
        dims: 2 for images and 3 for volumes.
        boundary: What surrounds the object: "reflect", "zero", "edge" or "periodic".

    >>> import torch
    >>> blur = Blur(torch.tensor([[0.25, 0.5, 0.25]]))
    >>> blur(torch.tensor([[4.0, 0.0, 8.0]])).round().tolist()
    [[3.0, 3.0, 6.0]]
    """

    def __init__(self, psf: Any, dims: int = 2, boundary: _Boundary = "reflect") -> None:
        super().__init__()
        self.dims = choice("dims", dims, (2, 3))
        self.boundary = choice("boundary", boundary, get_args(_Boundary))
        self.declare("kernel", psf, Quantity(axes=dims, hint="The kernel is the psf; fill its gaps first."))

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        """The image of an intensity `(..., H, W)` or `(..., D, H, W)`."""
        image = as_real(image)
        return self._filter(image, overrides)(image)

    def adjoint(self, image: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward`."""
        image = as_real(image)
        return self._filter(image, overrides).adjoint(image)

    def psf(self, **overrides: Any) -> Tensor:
        """The point spread function."""
        return self.resolve(overrides).rounded("kernel").clone()

    def otf(self, shape: Sequence[int] | None = None, **overrides: Any) -> Tensor:
        """The complex transfer function on `shape`, by default the PSF's, with zero frequency at `n // 2`."""
        return F.otf(self.psf(**overrides), shape, dims=self.dims)

    def translate(self, overrides: Mapping[str, Any]) -> Mapping[str, Any]:
        """The parameter is called `kernel`, since `psf` is the method that every instrument has."""
        return {"kernel" if name == "psf" else name: value for name, value in overrides.items()}

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__("kernel" if name == "psf" else name, value)

    def _filter(self, image: Tensor, overrides: dict[str, Any]) -> Any:
        if image.ndim < self.dims:
            raise ValueError(f"The image has shape {tuple(image.shape)}, but dims=3 needs (..., D, H, W).")
        v, shape = self.resolve(overrides, image), tuple(map(int, image.shape[-self.dims :]))
        v.batch_shape(image.shape[: -self.dims])
        return self.cached(shape, v, lambda: F.plan_convolution(v.rounded("kernel"), shape, self.boundary))
