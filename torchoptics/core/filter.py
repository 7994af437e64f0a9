"""The padded Fourier filter, with its adjoint as the backward pass."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import modes
from .padding import Shape, crop, pad

# A piece of this many padded bytes stays in the CPU's cache, and the allocator reuses its memory.
PIECE_BYTES = 2**22

Piece = tuple[slice, ...]


def fourier_filter(
    window: Tensor, kernel: Tensor, size: Shape, boundary: str, *, adjoint: bool = False
) -> Tensor:
    """`crop(ifft2(fft2(pad(window)) * kernel))`, or the adjoint of that map.

    Args:
        window: (..., H, W), complex or real.
        kernel: The transfer function on `size` in FFT order; for a real window, the half that `rfft2`
            gives. Leading dimensions broadcast against the window's. A large filter is quicker on a
            CPU if the kernel is stored column by column.
        size: The padded shape.
        boundary: What fills the padding.
        adjoint: Whether to apply the adjoint.
    """
    inward, outward = ("zero", boundary) if adjoint else (boundary, "zero")
    if adjoint:
        kernel = kernel.conj()
    if modes.transforming() or (torch.is_grad_enabled() and (window.requires_grad or kernel.requires_grad)):
        return _Filter.apply(window, kernel, size, inward, outward)
    return _filter(window, kernel, size, inward, outward)


def _spectrum(window: Tensor, size: Shape, boundary: str) -> Tensor:
    padded = pad(window, size, boundary) if boundary == "edge" else window
    return torch.fft.fft2(padded, size) if window.is_complex() else torch.fft.rfft2(padded, size)


def _pieces(batch: tuple[int, ...], window: Tensor, size: Shape) -> Iterator[Piece]:
    """Cut the batch into cache-sized pieces on a CPU. Other devices take it whole."""
    room = max(1, PIECE_BYTES // (size[0] * size[1] * window.element_size()))
    steps: list[int] = []
    for length in reversed(batch):
        steps.insert(0, min(length, room) if window.is_cpu else length)
        room = max(1, room // length)
    cuts = ([slice(i, i + step) for i in range(0, n, step)] for n, step in zip(batch, steps, strict=True))
    return itertools.product(*cuts)


def _take(tensor: Tensor, piece: Piece) -> Tensor:
    """The part of a broadcast operand that a piece of the batch uses."""
    for dim, cut in enumerate(reversed(piece), start=3):
        if dim <= tensor.ndim and tensor.shape[-dim] > cut.stop - cut.start:
            tensor = tensor.narrow(-dim, cut.start, min(cut.stop, tensor.shape[-dim]) - cut.start)
    return tensor


def _batch(window: Tensor, kernel: Tensor) -> tuple[int, ...]:
    leading = tuple(window.shape[:-2])
    return leading if kernel.ndim == 2 else np.broadcast_shapes(leading, tuple(kernel.shape[:-2]))


def _filter_in_strips(
    window: Tensor, kernel: Tensor, size: Shape, inward: str, outward: str, result: Tensor
) -> None:
    """Filter a plane too large for the cache, one axis at a time. No row of padding is ever transformed."""
    (height, width), real = window.shape[-2:], not window.is_complex()
    forward, back = (torch.fft.rfft, torch.fft.irfft) if real else (torch.fft.fft, torch.fft.ifft)

    def padded(lines: Tensor, length: int) -> Tensor:
        return pad(lines, (lines.shape[-2], length), inward)

    def cropped(lines: Tensor, length: int) -> Tensor:
        return crop(lines, (lines.shape[-2], length), outward)

    step = max(1, PIECE_BYTES // (size[1] * window.element_size()))
    if step >= height:
        rows = forward(padded(window, size[1]))
    else:
        dtype = torch.promote_types(window.dtype, torch.complex64)
        rows = window.new_empty((*window.shape[:-1], kernel.shape[-1]), dtype=dtype)
        for strip, lines in zip(rows.split(step, -2), window.split(step, -2), strict=True):
            strip.copy_(forward(padded(lines, size[1])))
    columns = max(1, PIECE_BYTES // (4 * size[0] * rows.element_size()))
    for strip, factor in zip(rows.mT.split(columns, -2), kernel.mT.split(columns, -2), strict=True):
        strip.copy_(cropped(torch.fft.ifft(torch.fft.fft(padded(strip, size[0])).mul_(factor)), height))
    for strip, lines in zip(result.split(step, -2), rows.split(step, -2), strict=True):
        strip.copy_(cropped(back(lines, size[1]), width))


def _filter(window: Tensor, kernel: Tensor, size: Shape, inward: str, outward: str) -> Tensor:
    shape, batch = (window.shape[-2], window.shape[-1]), _batch(window, kernel)
    in_place = batch == window.shape[:-2]

    def apply(window: Tensor, kernel: Tensor) -> Tensor:
        spectrum = _spectrum(window, size, inward)
        spectrum = spectrum.mul_(kernel) if in_place else spectrum * kernel
        padded = torch.fft.ifft2(spectrum) if window.is_complex() else torch.fft.irfft2(spectrum, size)
        if outward == "edge" or size == shape:
            return crop(padded, shape, outward)
        return padded.narrow(-2, 0, shape[0]).narrow(-1, 0, shape[1])

    if 0 in batch:
        return window.new_empty(batch + shape)
    if not window.is_cpu or math.prod(batch + size) * window.element_size() <= PIECE_BYTES:
        result = apply(window, kernel)
        # A view of the padded array would keep it alive, and autograd forbids altering it in place.
        return result if size == shape else result.clone(memory_format=torch.contiguous_format)
    result, plane = window.new_empty(batch + shape), math.prod(size) * window.element_size()
    worthwhile = plane > PIECE_BYTES * (1 if kernel.mT.is_contiguous() else 2)
    strips = (
        worthwhile and size != shape and in_place and kernel.shape[-2] == size[0] and kernel.shape[-1] > 1
    )
    if not strips or plane <= 4 * PIECE_BYTES:  # A huge kernel is conjugated strip by strip.
        kernel = kernel.resolve_conj()
    for piece in _pieces(batch, window, size):
        operands = _take(window, piece), _take(kernel, piece)
        if strips:
            _filter_in_strips(*operands, size, inward, outward, _take(result, piece))
        else:
            _take(result, piece).copy_(apply(*operands))
    return result


def _kernel_gradient(
    window: Tensor, grad: Tensor, kernel: Tensor, size: Shape, inward: str, outward: str
) -> Tensor:
    """Correlate the input with the output's gradient. The spectra are recomputed, not stored."""

    def correlate(window: Tensor, grad: Tensor, shape: torch.Size) -> Tensor:
        return (_spectrum(grad, size, outward) * _spectrum(window, size, inward).conj()).sum_to_size(shape)

    if grad.numel() == 0:
        return torch.zeros_like(kernel)
    if torch.is_grad_enabled() or modes.transforming():
        total = correlate(window, grad, kernel.shape)
    else:
        total = grad.new_zeros(kernel.shape, dtype=torch.promote_types(grad.dtype, torch.complex64))
        for piece in _pieces(_batch(window, kernel), window, size):
            share = _take(total, piece)
            share.add_(correlate(_take(window, piece), _take(grad, piece), share.shape))
    if not window.is_complex():  # Most columns of a half spectrum also stand for their mirror images.
        column = torch.arange(total.shape[-1], device=total.device)
        total = total * (1 + ((column > 0) & (2 * column < size[1])))
    return (total if kernel.is_complex() else total.real) / (size[0] * size[1])


class _Filter(torch.autograd.Function):
    """Linear in each operand, so every derivative is again a filter or a correlation."""

    @staticmethod
    def forward(window: Tensor, kernel: Tensor, size: Shape, inward: str, outward: str) -> Tensor:
        return _filter(window, kernel, size, inward, outward)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        window, kernel, *ctx.layout = inputs
        ctx.window_shape = window.shape
        ctx.save_for_backward(window if ctx.needs_input_grad[1] else None, kernel)
        ctx.save_for_forward(window, kernel)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (window, kernel), (size, inward, outward) = ctx.saved_tensors, ctx.layout
        by_window = by_kernel = None
        if ctx.needs_input_grad[0]:
            by_window = _Filter.apply(grad, kernel.conj(), size, outward, inward).sum_to_size(
                ctx.window_shape
            )
        if ctx.needs_input_grad[1]:
            by_kernel = _kernel_gradient(window, grad, kernel, size, inward, outward)
        return by_window, by_kernel, None, None, None

    @staticmethod
    def jvp(ctx: Any, window_step: Tensor, kernel_step: Tensor, *_: None) -> Tensor:
        window, kernel = ctx.saved_tensors
        return _Filter.apply(window_step, kernel, *ctx.layout) + _Filter.apply(
            window, kernel_step, *ctx.layout
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        operands = [
            t[None] if d is None else t.movedim(d, 0) for t, d in zip(args[:2], in_dims, strict=False)
        ]
        rank = max(t.ndim for t in operands)
        aligned = (t.reshape(t.shape[0], *[1] * (rank - t.ndim), *t.shape[1:]) for t in operands)
        return _Filter.apply(*aligned, *args[2:]), 0
