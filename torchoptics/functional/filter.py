"""The padded Fourier filter, with its adjoint as the backward pass."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from . import tracing
from .numeric import broadcast
from .padding import COPYING, crop, cut, extend, pad

# A piece of this many padded bytes stays in the CPU's cache, and the allocator reuses its memory.
PIECE_BYTES = 2**22
# From this share of a piece on, a plane is quicker in strips if its kernel is stored by columns.
BY_COLUMNS = 0.5
_UNSCALED = "forward"  # The norm under which an inverse transform spares a pass over its result.

Size = tuple[int, ...]
Piece = tuple[slice, ...]
Edges = tuple[str, str]


class LinearMap(Protocol):
    """A linear map on (..., H, W) with its adjoint, such as a `Filter`."""

    def __call__(self, field: Tensor, /) -> Tensor: ...

    def adjoint(self, field: Tensor, /) -> Tensor: ...


class Filter(NamedTuple):
    """A planned filter. Call it on an image, or call its `adjoint`. The fields are as in `fourier_filter`."""

    kernel: Tensor
    size: Size
    boundary: str = "zero"

    def __call__(self, image: Tensor) -> Tensor:
        return _filter(image, self.kernel, self.size, self.boundary, "zero")

    def adjoint(self, image: Tensor) -> Tensor:
        """Apply the adjoint of the filter, its boundary included."""
        return _filter(image, self.kernel.conj(), self.size, "zero", self.boundary)


def fourier_filter(
    window: Tensor, kernel: Tensor, size: Size, boundary: str = "zero", *, adjoint: bool = False
) -> Tensor:
    """`crop(ifftn(fftn(pad(window)) * kernel))`, or the adjoint of that map.

    Args:
        window: An image or a volume, complex or real.
        kernel: The transfer function on `size` in FFT order; for a real window, the half that `rfftn`
            gives. Leading dimensions broadcast against the window's.
        size: The padded shape of the last dimensions: two numbers for images and three for volumes.
        boundary: What fills the padding: "zero", "reflect" or "edge".
        adjoint: Whether to apply the adjoint.

    >>> fourier_filter(torch.ones(2, 3), torch.full((4, 4), 2.0), (4, 6)).round().tolist()
    [[2.0, 2.0, 2.0], [2.0, 2.0, 2.0]]
    """
    planned = Filter(kernel, tuple(size), boundary)
    return planned.adjoint(window) if adjoint else planned(window)


def _filter(window: Tensor, kernel: Tensor, size: Size, inward: str, outward: str) -> Tensor:
    """Pad as `inward` says, filter, and crop by the adjoint of the padding `outward`."""
    if tracing.traced(window, kernel):
        product = _spectrum(window, size, inward) * kernel
        return _window(product, window, size, outward).contiguous()
    if torch.is_grad_enabled() and (window.requires_grad or kernel.requires_grad):
        return _TrackedFilter.apply(window, kernel, size, inward, outward)
    return _in_pieces(window, kernel, size, inward, outward)


def _spectrum(window: Tensor, size: Size, boundary: str) -> Tensor:
    padded = pad(window, size, boundary) if boundary in COPYING else window
    return torch.fft.fftn(padded, size) if window.is_complex() else torch.fft.rfftn(padded, size)


def _window(spectrum: Tensor, like: Tensor, size: Size, boundary: str) -> Tensor:
    padded = torch.fft.ifftn(spectrum, size) if like.is_complex() else torch.fft.irfftn(spectrum, size)
    return crop(padded, like.shape[-len(size) :], boundary)


# The rest of this file is speed and memory: it gives what the plain path of `_filter` gives.


class _Correlation(NamedTuple):
    """A kernel's gradient in the making: `total` gains each spectrum times the conjugate of `window`'s."""

    window: Tensor
    total: Tensor


def _spectrum_by_axes(window: Tensor, size: Size, boundary: str) -> Tensor:
    """Pad each axis just before its transform, so that no line of padding is transformed."""
    for dim in range(-1, -len(size) - 1, -1):
        if boundary in COPYING:
            window = extend(window, dim, size[dim] - window.shape[dim], boundary)
        window = (torch.fft.fft if window.is_complex() else torch.fft.rfft)(window, size[dim], dim)
    return window


def _window_by_axes(spectrum: Tensor, like: Tensor, size: Size, boundary: str) -> Tensor:
    for dim in range(-len(size), 0):
        back = torch.fft.irfft if dim == -1 and not like.is_complex() else torch.fft.ifft
        spectrum = cut(back(spectrum, size[dim], dim), dim, like.shape[dim], boundary)
    return spectrum


def _transforms(window: Tensor, size: Size) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
    """The quicker pair of `_spectrum` and `_window` for this window."""
    by_axes = window.is_cpu and not window.is_complex() and size != window.shape[-len(size) :]
    return (_spectrum_by_axes, _window_by_axes) if by_axes else (_spectrum, _window)


def _product(
    window: Tensor, kernel: Tensor, size: Size, edges: Edges, in_place: bool, also: _Correlation | None
) -> Tensor:
    there, back = _transforms(window, size)
    spectrum = there(window, size, edges[0])
    if also is not None:
        _accumulate(also.total, spectrum, there(also.window, size, edges[1]))
    return back(spectrum.mul_(kernel) if in_place else spectrum * kernel, window, size, edges[1])


def _batch(window: Tensor, kernel: Tensor, dims: int) -> Size:
    leading = tuple(window.shape[:-dims])
    return leading if kernel.ndim <= dims else broadcast(leading, kernel.shape[:-dims])


def _pieces(batch: Size, window: Tensor, size: Size) -> Iterator[Piece]:
    """Cut the batch into cache-sized pieces on a CPU. Other devices take it whole."""
    room = max(1, PIECE_BYTES // (math.prod(size) * window.element_size()))
    steps: list[int] = []
    for length in reversed(batch):
        steps.insert(0, min(length, room) if window.is_cpu else length)
        room = max(1, room // length)
    cuts = ([slice(i, i + step) for i in range(0, n, step)] for n, step in zip(batch, steps, strict=True))
    return itertools.product(*cuts)


def _take(tensor: Tensor, piece: Piece, dims: int) -> Tensor:
    """The part of a broadcast operand that a piece of the batch uses."""
    for dim, span in enumerate(reversed(piece), start=dims + 1):
        if dim <= tensor.ndim and tensor.shape[-dim] > span.stop - span.start:
            tensor = tensor.narrow(-dim, span.start, min(span.stop, tensor.shape[-dim]) - span.start)
    return tensor


def _row_spectra(window: Tensor, length: int, boundary: str) -> Tensor:
    transform = torch.fft.fft if window.is_complex() else torch.fft.rfft
    step = max(1, PIECE_BYTES // (length * window.element_size()))
    if step >= window.shape[-2]:
        return transform(pad(window, (length,), boundary))
    dtype = torch.promote_types(window.dtype, torch.complex64)
    rows = window.new_empty(
        (*window.shape[:-1], length if window.is_complex() else length // 2 + 1), dtype=dtype
    )
    for strip, lines in zip(rows.split(step, -2), window.split(step, -2), strict=True):
        strip.copy_(transform(pad(lines, (length,), boundary)))
    return rows


def _in_strips(
    window: Tensor,
    kernel: Tensor,
    size: Size,
    inward: str,
    outward: str,
    result: Tensor,
    also: _Correlation | None,
) -> None:
    """Filter a plane too large for the cache, one axis at a time. No row of padding is ever transformed."""
    (height, width), rows = window.shape[-2:], _row_spectra(window, size[1], inward)
    others = rows if also is None else _row_spectra(also.window, size[1], outward)
    columns = max(1, PIECE_BYTES // (4 * size[0] * rows.element_size()))
    for first in range(0, rows.shape[-1], columns):
        strip = ..., slice(first, first + columns), slice(None)
        spectrum = torch.fft.fft(pad(rows.mT[strip], size[:1], inward))
        if also is not None:
            _accumulate(
                also.total.mT[strip], spectrum, torch.fft.fft(pad(others.mT[strip], size[:1], outward))
            )
        rows.mT[strip] = crop(
            torch.fft.ifft(spectrum.mul_(kernel.mT[strip]), norm=_UNSCALED), (height,), outward
        )
    back = torch.fft.ifft if window.is_complex() else torch.fft.irfft
    step = max(1, PIECE_BYTES // (size[1] * window.element_size()))
    for target, lines in zip(result.split(step, -2), rows.split(step, -2), strict=True):
        torch.mul(
            crop(back(lines, size[1], norm=_UNSCALED), (width,), outward), 1 / math.prod(size), out=target
        )


def _accumulate(total: Tensor, spectrum: Tensor, other: Tensor) -> None:
    """Add `spectrum · conj(other)` to `total`, summed to its shape. `other` is used up."""
    other = other.conj_physical_()
    if total.numel() == spectrum.numel():
        total.addcmul_(spectrum.reshape(total.shape), other.expand_as(spectrum).reshape(total.shape))
    else:
        total.add_((spectrum * other).sum_to_size(total.shape))


def _in_pieces(
    window: Tensor, kernel: Tensor, size: Size, inward: str, outward: str, also: _Correlation | None = None
) -> Tensor:
    dims = len(size)
    shape, batch = tuple(window.shape[-dims:]), _batch(window, kernel, dims)
    in_place, plane = batch == window.shape[:-dims], math.prod(size) * window.element_size()
    if 0 in batch:
        return window.new_empty(batch + shape)
    if not window.is_cpu or math.prod(batch) * plane <= PIECE_BYTES:
        result = _product(window, kernel, size, (inward, outward), in_place, also)
        # A view of the padded array would keep it alive, and autograd forbids altering it in place.
        return result if size == shape else result.clone(memory_format=torch.contiguous_format)
    result = window.new_empty(batch + shape)
    strips = dims == 2 and size != shape and in_place and kernel.shape[-2] == size[0] and kernel.shape[-1] > 1
    strips = strips and plane > PIECE_BYTES * (BY_COLUMNS if kernel.mT.is_contiguous() else 2)
    if not strips or plane <= 4 * PIECE_BYTES:  # A huge kernel is conjugated strip by strip.
        kernel = kernel.resolve_conj()
    for piece in _pieces(batch, window, size):
        part, factor, target = (_take(tensor, piece, dims) for tensor in (window, kernel, result))
        share = also and _Correlation(_take(also.window, piece, dims), _take(also.total, piece, dims))
        if strips:
            _in_strips(part, factor, size, inward, outward, target, share)
        else:
            target.copy_(_product(part, factor, size, (inward, outward), in_place, share))
    return result


class _TrackedFilter(torch.autograd.Function):
    """Linear in each operand, so every derivative is again a filter or a correlation.

    The input's spectrum is computed again in the backward pass, and not stored.
    """

    @staticmethod
    def forward(ctx: Any, window: Tensor, kernel: Tensor, size: Size, inward: str, outward: str) -> Tensor:
        ctx.layout, ctx.window_shape = (size, inward, outward), window.shape
        ctx.save_for_backward(window if ctx.needs_input_grad[1] else None, kernel)
        return _in_pieces(window, kernel, size, inward, outward)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (window, kernel), (size, inward, outward) = ctx.saved_tensors, ctx.layout
        by_window = total = None
        plain = torch.is_grad_enabled() or tracing.traced(grad)
        if window is not None and plain and grad.numel():
            product = _spectrum(grad, size, outward) * _spectrum(window, size, inward).conj()
            total = product.sum_to_size(kernel.shape)
        elif window is not None:
            total = torch.zeros_like(kernel, dtype=torch.promote_types(grad.dtype, torch.complex64))
        if ctx.needs_input_grad[0] and total is not None and not plain:  # Both share the gradient's spectrum.
            also = _Correlation(window, total)
            by_window = _in_pieces(grad, kernel.conj(), size, outward, inward, also)
        elif ctx.needs_input_grad[0]:
            by_window = _filter(grad, kernel.conj(), size, outward, inward)
        elif total is not None and not plain and grad.numel():
            for piece in _pieces(_batch(window, kernel, len(size)), window, size):
                part, slope, share = (_take(tensor, piece, len(size)) for tensor in (window, grad, total))
                there = _transforms(slope, size)[0]
                _accumulate(share, there(slope, size, outward), there(part, size, inward))
        by_window = None if by_window is None else by_window.sum_to_size(ctx.window_shape)
        return (
            by_window,
            None if total is None else _kernel_gradient(total, window, kernel, size),
            *[None] * 3,
        )


def _kernel_gradient(correlation: Tensor, window: Tensor, kernel: Tensor, size: Size) -> Tensor:
    weight: Any = 1 / math.prod(size)
    if not window.is_complex():  # Most columns of a half spectrum also stand for their mirror images.
        column = torch.arange(correlation.shape[-1], device=correlation.device)
        weight = (1 + ((column > 0) & (2 * column < size[-1])).to(window.dtype)) * weight
    return (correlation if kernel.is_complex() else correlation.real) * weight
