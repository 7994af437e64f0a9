"""Optics that act on rows and columns separately, and so are two matrix products."""

import torch
from torch import Tensor

from ..functional import tracing
from ..functional.filter import PIECE_BYTES
from ..functional.numeric import abs2, add_up


def intensity_through(field: Tensor, rows: Tensor, columns: Tensor, binning: int) -> Tensor:
    """`Σ_k |rows_k · field · columns_kᵀ|²`, averaged over square blocks of `binning` points.

    The field is (..., H, W), and the matrices are (..., K, points, H) and (..., K, points, W).
    """

    def image(part: Tensor) -> Tensor:
        terms = (abs2(a @ (part @ b.mT)) for a, b in zip(rows.unbind(-3), columns.unbind(-3), strict=True))
        total = add_up(terms)
        if binning == 1:
            return total
        return total.unflatten(-2, (-1, binning)).mean(-2).unflatten(-1, (-1, binning)).mean(-1)

    if tracing.traced(field) or not field.is_cpu or rows.ndim > 3 or field.numel() == 0:
        return image(field)
    # A CPU is quicker on pieces of the batch that stay in its cache.
    step = max(1, PIECE_BYTES // (4 * rows.shape[-2] * columns.shape[-2] * field.element_size()))
    pieces = torch.cat([image(part) for part in field.reshape(-1, *field.shape[-2:]).split(step)])
    return pieces.reshape(*field.shape[:-2], *pieces.shape[-2:])
