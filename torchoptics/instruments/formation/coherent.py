"""Coherent imaging: `image field = F⁻¹{F{object} · P}` under one plane wave."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...functional.filter import Filter
from ...functional.numeric import EDGE_REACH, add_up, centred
from ...functional.padding import crop
from ...functional.tracing import traced
from ...propagation.operators import Sum
from .incoherent import Patch
from .optics import Optics, SpectralLine, View
from .source_points import PupilPoints, SourcePoints


def image_field(optics: Optics, field: Tensor) -> Tensor:
    """The complex image under one source point, less the tilt of the light and the axial wave's phase."""

    def build() -> list[Patch]:
        source, (line, *others) = optics.source().leading(len(optics.batch)), optics.lines()
        if others or len(source.weight) > 1:
            raise ValueError("Only Coherent light of one wavelength forms a single complex image.")
        check_sampling(optics)
        point, orders, size = source.take(0), fft_orders(optics), optics.size
        return [
            Patch(view.share, Filter(tilted_pupil(optics, line, view, point, orders), size, optics.boundary))
            for view in optics.views()
        ]

    filters = Sum(optics.cached("coherent", build))
    if not optics.light.owner.thick:
        return filters(field)
    point, (line,) = optics.source().leading(len(optics.batch)).take(0), optics.lines()
    behind = optics.light.transmission(
        optics, field, point.y * optics.na, point.x * optics.na, line.wavelength
    )
    return crop(filters(behind), optics.grid.shape)


def tilted_pupil(
    optics: Optics,
    line: SpectralLine,
    view: View,
    source: SourcePoints,
    orders: tuple[Tensor, Tensor],
    focus: bool = True,
) -> Tensor:
    """`P(f + f_s)`: the pupil as the object's Fourier `orders` (..., H, 1) and (..., 1, W) meet it."""
    steps = [1 / (width * line.cutoff) for width in optics.padded.extent]
    # Along an axis of one sample there is a single frequency, with no spread to average over.
    cy, cx = (steps[i] if optics.size[i] > 1 else torch.minimum(*steps) for i in (0, 1))
    if source.edge is not None:
        cy, cx = torch.minimum(cy, source.edge), torch.minimum(cx, source.edge)
    fy, fx, dtype = orders[0] * steps[0], orders[1] * steps[1], optics.v.dtype
    at, rim = PupilPoints(fy + source.y, fx + source.x, source.y, source.x, (cy, cx), line.cutoff), None
    if source.blur is not None:  # Edges stay sharp for the direct light, and for the coarsest that passes.
        detail = (fy.to(dtype) ** 2 + (fx.to(dtype) ** 2 + 1e-12)).sqrt()
        detail = detail if source.gap is None else detail - source.gap.to(dtype)
        widest = source.blur.to(dtype)
        share = (8 * widest).sqrt().clamp(max=0.5)  # Of the frequency. It too vanishes with more points.
        blur = (share * detail).minimum(widest).maximum((EDGE_REACH * cy).to(dtype))
        at = at._replace(blur=blur)
        if source.gap is None:
            blur = blur.minimum((EDGE_REACH * torch.minimum(*steps)).to(dtype))
        rim = at.spread(torch.ones_like(widest), blur)
    pupil = optics.pupil(at.y, at.x, at.cell, view, focus, rim).field(line.wavelength, dtype)
    extra = optics.light.contrast(at)
    return pupil if extra is None else pupil * extra.to(pupil.dtype)


def fft_orders(optics: Optics) -> tuple[Tensor, Tensor]:
    """The signed order of each row and column of the padded spectrum."""
    rows, columns = (torch.fft.ifftshift(centred(n, optics.v.device)) for n in optics.size)
    return rows.unsqueeze(1), columns.unsqueeze(0)


def check_sampling(optics: Optics) -> None:
    optics.check_pixels(2)
    optics.check_padding()
    optics.light.check_sampling(optics)


def long_sum(terms: list[Callable[[], Tensor]], like: Tensor) -> Tensor:
    """The sum of the terms. If there are several, the backward pass recomputes each one's activations."""
    recompute = len(terms) > 1 and torch.is_grad_enabled() and not traced(like)
    return add_up(
        checkpoint(t, use_reentrant=False, preserve_rng_state=False) if recompute else t() for t in terms
    )
