"""Partially coherent imaging: the Abbe sum `Σ w |F⁻¹{O(f) P(f + f_s)}|²` over source points.

The pupil passes a small window of the object's spectrum for each source point. Where that window lies does
not change the intensity, so each is transformed on a small grid, and the sum is enlarged once.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ... import functional as F
from ...core.values import Values
from ...functional.numeric import EDGE_REACH, add_up, broadcast, centred, lift_round_off, smooth_step
from ...functional.padding import crop, fast_length, pad
from ...functional.tracing import traced
from ...limits import check_array
from .coherent import check_sampling, long_sum, tilted_pupil
from .coherent_modes import leading_modes
from .optics import Optics, SpectralLine, weighted
from .source_points import SourcePoints

# Bytes of the fields of one group of source points, and of all the pupils that are kept between calls.
_GROUP_BYTES = {"cpu": 2**21, "other": 2**29}
_KEPT_BYTES = 2**27
# Detail counts as coarse out to this many pupil radii, fading over the outer half.
_COARSE = 0.15


def abbe_sum(optics: Optics, scene: Tensor) -> Tensor:
    """The image under the illumination's source, summed over the spectrum too."""
    check_sampling(optics)
    return refined(optics, scene, _AbbeSum(optics, "all", optics.source).intensity(scene))


def refined(optics: Optics, scene: Tensor, image: Tensor) -> Tensor:
    """The `image` from the usual source points, corrected where the source borders on an edge."""
    if optics.light.meets_an_edge() and not optics.light.owner.thick:
        # Only the few points next to an edge in the pupil image coarse detail. That detail needs only a small
        # window, so it is imaged again from many more points, in place of what the usual ones gave.
        coarse = optics.light.coarse_radius() if hasattr(optics.light.owner, "coarse_radius") else _COARSE
        dense = _AbbeSum(optics, "dense", optics.light.dense_source, coarse).intensity(scene)
        image = image + (dense - _AbbeSum(optics, "sparse", optics.source, coarse).intensity(scene))
    return lift_round_off(image)


def _passed_radius(light: Values) -> float:
    if hasattr(light.owner, "passed_radius"):
        return light.passed_radius()
    return _passed_radius(light.part("light")) if "light" in light and light.owner.thick else 1.0


class _SourceGroup(NamedTuple):
    """For a group of source points: the Fourier orders of their windows, which of those exist, and where."""

    line: SpectralLine
    source: SourcePoints
    orders: tuple[Tensor, Tensor]
    valid: list[Tensor]
    indices: list[Tensor]
    weight: Tensor


class _PassBands(NamedTuple):
    """For a group of source points: rows (..., S, h, 1) and columns (..., S, 1, w) to take, and pupils.

    Fixed pupils hold the root of their `weight`, which is then None. A trained weight stays apart, since the
    root has no gradient at zero. `waves` are the sines and the wavelength that a thick object needs.
    """

    rows: Tensor
    columns: Tensor
    pupils: list[Tensor]
    weight: Tensor | None = None
    waves: tuple[Tensor, ...] = ()


_Plan = Callable[[], _PassBands]


class _AbbeSum:
    """The sum over one `source`. With a `limit`, in pupil radii, it images only the detail within that."""

    def __init__(
        self, optics: Optics, name: str, source: Callable[[], SourcePoints], limit: float | None = None
    ) -> None:
        light = optics.light.owner
        self.optics, self.name, self.source, self.limit, self.thick = optics, name, source, limit, light.thick
        self.shares, self.integrate = [view.share for view in optics.views()], optics.pixels == "area"
        self.fixed = optics.v.key(optics.uses) is not None
        simple = self.fixed and limit is None and not self.thick and len(self.shares) == 1
        self.tolerance = light.tolerance if simple else None
        # Each window follows its source point, or else one about the axis serves them all.
        self.follows, radius = limit is None and self.tolerance is None, limit or _passed_radius(optics.light)
        extent = radius + optics.cached("source reach", self._source_reach) if self.tolerance else radius
        self.window: list[int] = []
        self.work: list[int] = []
        for size, width in zip(optics.size, optics.padded.extent, strict=True):
            orders = optics.cutoffs[1] * width if optics.cutoff_is_known else size / radius
            self.window.append(min(2 * math.floor(extent * orders + EDGE_REACH + 0.5) + 1, size))
            # The intensity holds the differences between the orders passed. Even lengths are the quickest.
            passed = max(math.floor(2 * (radius * orders + EDGE_REACH)) + 1, self.window[-1] // 2 + 1)
            work = 2 * fast_length(min(passed, size))
            self.work.append(work if work < size or self.integrate else size)

    def _source_reach(self) -> float:
        y, x, *_ = self.source()
        return float(torch.maximum(y.abs().max(), x.abs().max()))

    def intensity(self, scene: Tensor) -> Tensor:
        optics = self.optics
        batch = optics.v.batch_shape(scene.shape[: -optics.light.owner.axes], optics.uses)
        if 0 in batch:  # The FFT refuses an empty batch.
            return scene.real.new_empty((*batch, *optics.grid.shape))
        each = (*batch, *(optics.size if self.thick else self.work))
        check_array("The field of one source point", each, "Use a smaller grid or batch")
        room = _GROUP_BYTES["cpu" if scene.is_cpu else "other"] // optics.v.complex_dtype.itemsize
        plans, size = self.plans(max(1, room // math.prod(each)))
        if self.thick:
            total = long_sum([partial(self.through, scene, plan) for plan in plans], scene)
        elif self.fixed and not (scene.requires_grad or traced(scene)):
            total = self.squares_in_place(self.spectra(scene.unsqueeze(-3)), plans, (*batch, size))
        else:
            spectra = self.spectra(scene.unsqueeze(-3))
            total = long_sum([partial(self.squares, spectra, plan) for plan in plans], scene)
        real, imaginary = total.unbind(-1)
        return crop(self.enlarged((real + imaginary).mT), optics.grid.shape).contiguous()

    def spectra(self, fields: Tensor) -> list[Tensor]:
        """For each view, the flat spectrum (..., S or 1, H W)."""
        padded = (
            pad(weighted(fields, share), self.optics.size, self.optics.boundary) for share in self.shares
        )
        return [torch.fft.fft2(each, norm="forward").flatten(-2) for each in padded]

    def squares(self, spectra: list[Tensor], plan: _Plan) -> Tensor:
        """The squared real and imaginary parts on the small grid (..., W, H, 2), summed over a group."""
        windows = plan()
        passed = add_up(taken * pupil for taken, pupil in self.taken(spectra, windows))
        lines = torch.fft.ifft(passed, self.work[1], norm="forward")
        squares = torch.view_as_real(torch.fft.ifft(lines.mT, self.work[0], norm="forward")).square()
        if windows.weight is None:
            return squares.sum(-4)
        return (
            (windows.weight.squeeze(-1).mT @ squares.flatten(-3))
            .squeeze(-2)
            .unflatten(-1, squares.shape[-3:])
        )

    def through(self, volume: Tensor, plan: _Plan) -> Tensor:
        """`squares` for a thick object, which each source point sees as another thin one."""
        windows, rank = plan(), volume.ndim - self.optics.light.owner.axes + 3
        waves = (t.reshape(len(t), *[1] * (rank - t.ndim), *t.shape[1:]) for t in windows.waves)
        fields = self.optics.light.transmission(self.optics, volume, *waves)
        return self.squares(self.spectra(fields.movedim(0, -3)), lambda: windows)

    def taken(self, spectra: list[Tensor], windows: _PassBands) -> Iterator[tuple[Tensor, Tensor]]:
        """For each view, the windows (..., S, h, w) of its spectrum, and their pupils."""
        index = torch.add(windows.columns, windows.rows, alpha=self.optics.size[1])
        for spectrum, pupil in zip(spectra, windows.pupils, strict=True):
            batch = broadcast(spectrum.shape[:-1], index.shape[:-2])
            if spectrum.shape[-2] > 1:
                taken = spectrum.expand(*batch, -1).gather(-1, index.flatten(-2).expand(*batch, -1))
            else:  # Its gradient is then one spectrum, and not one for each point.
                taken = spectrum.expand(*batch[:-1], 1, -1)
                taken = taken.gather(-1, index.flatten(-3).unsqueeze(-2).expand(*batch[:-1], 1, -1))
            yield taken.reshape(*batch, *index.shape[-2:]), pupil

    # The pupils.

    def plans(self, size: int) -> tuple[list[_Plan], int]:
        """One for each group of up to `size` points, and the size of the largest. Fixed ones are cached."""
        optics = self.optics

        def layouts() -> list[_SourceGroup]:
            source = self.source().leading(len(optics.batch))
            groups = [source.take(slice(i, i + size)) for i in range(0, len(source.weight), size)]
            return [self.layout(line, group) for line in optics.lines() for group in groups]

        def build() -> tuple[list[_PassBands], int, bool]:
            groups = layouts()
            if self.tolerance is not None:
                return self.modes(groups, size, self.tolerance), size, True
            largest = len(groups[0].source.weight)
            each = largest * len(self.shares) * math.prod((*optics.batch, *self.window))
            room = max(1, _KEPT_BYTES // (each * optics.v.complex_dtype.itemsize))
            return [self.windows(group) for group in groups[:room]], largest, room >= len(groups)

        if not self.fixed:
            tag = "layouts", self.name, size, len(optics.batch), optics.size, *self.window
            groups = optics.cached(tag, layouts, ["illumination", *optics.scale_uses])
            return [partial(self.windows, group) for group in groups], size
        kept, largest, whole = optics.cached(("abbe", self.name, size), build)
        ready: list[_Plan] = [partial(_PassBands, *windows) for windows in kept]
        return ready + [partial(self.windows, g) for g in ([] if whole else layouts()[len(kept) :])], largest

    def layout(self, line: SpectralLine, source: SourcePoints) -> _SourceGroup:
        optics, orders, indices, valid = self.optics, [], [], []
        for i, position in enumerate((source.y, source.x)):
            size, order = optics.size[i], centred(self.window[i], position.device).unsqueeze(1 - i)
            if self.follows and self.window[i] < size:
                order = order - (position * (line.cutoff * optics.padded.extent[i])).detach().round()
            orders.append(order.expand(broadcast(order.shape, [1] * position.ndim)))
            indices.append((orders[i].long() % size).movedim(0, -3).contiguous())
            valid.append((order >= -(size // 2)) & (order < size - size // 2))
        weight = (source.weight * line.weight).to(optics.v.dtype).movedim(0, -3).contiguous()
        return _SourceGroup(line, source, (orders[0], orders[1]), valid, indices, weight)

    def windows(self, layout: _SourceGroup) -> _PassBands:
        optics, (line, source, orders, valid, (rows, columns), weight) = self.optics, layout
        passed = valid[0] & valid[1]
        if self.limit is not None:
            fy, fx = (order / width for order, width in zip(orders, optics.padded.extent, strict=True))
            taper = smooth_step(3 - 4 * torch.hypot(fy, fx) / (self.limit * line.cutoff))
            passed = passed * taper.to(optics.v.dtype)
        pupils = [
            (tilted_pupil(optics, line, view, source, orders) * passed).movedim(0, -3).contiguous()
            for view in optics.views()
        ]
        waves = (source.y * optics.na, source.x * optics.na, line.wavelength[None]) if self.thick else ()
        if self.fixed:
            return _PassBands(rows, columns, [pupil * weight.sqrt() for pupil in pupils], None, waves)
        return _PassBands(rows, columns, pupils, weight, waves)

    def modes(self, layouts: list[_SourceGroup], size: int, tolerance: float) -> list[_PassBands]:
        """The leading coherent modes of all groups, as groups of their own."""
        shape = (*self.optics.batch, len(layouts) * size, *self.window)
        check_array("The pupils of all source points", shape, "Use fewer points, or leave out tolerance", 8)
        groups = [self.windows(layout) for layout in layouts]
        modes = leading_modes(torch.cat([group.pupils[0] for group in groups], -3), tolerance)
        return [groups[0]._replace(pupils=[part.contiguous()]) for part in modes.split(size, -3)]

    # Speed.

    def squares_in_place(
        self, spectra: list[Tensor], plans: Sequence[_Plan], leading: Sequence[int]
    ) -> Tensor:
        """The sum of `squares` over all groups, without gradients.

        Fresh memory costs as much as the transforms do. Each place in a group has its own running sum, so
        that a CPU's cores do not pass data to each other before the end.
        """
        (height, width), (rows, columns) = self.window, self.work
        counts = [math.prod(leading) * columns * n for n in (height, rows, rows)]
        # One block, which malloc keeps for the next call where it would hand three back to the system.
        across, down, total = spectra[0].new_zeros(sum(counts)).split(counts)
        across = across.view(*leading, height, columns)
        down, total = (t.view(*leading, columns, rows) for t in (down, total))
        for plan in plans:
            windows = plan()
            first, second, running = (
                t[..., : windows.pupils[0].shape[-3], :, :] for t in (across, down, total)
            )
            terms = self.taken(spectra, windows)
            taken, pupil = next(terms)
            passed = torch.mul(taken, pupil, out=first[..., :width])
            for term in terms:
                passed.addcmul_(*term)
            second[..., :height] = torch.fft.ifft(first, norm="forward").mT
            parts = torch.view_as_real(torch.fft.ifft(second, norm="forward"))
            torch.view_as_real(running).addcmul_(parts, parts)
            del parts
        return torch.view_as_real(total).sum(-4)

    def enlarged(self, image: Tensor) -> Tensor:
        """The band-limited intensity on the padded grid, or its mean over each pixel."""
        factors = [math.ceil(work / size) for work, size in zip(self.work, self.optics.size, strict=True)]
        for dim in (-2, -1):
            if self.work[dim] != (length := factors[dim] * self.optics.size[dim]):
                image = torch.fft.irfft(
                    torch.fft.rfft(image, dim=dim, norm="forward"), length, dim, "forward"
                )
        if not self.integrate:
            return image
        # The pixels are centred on the first sample, and those of `pixel_average` on the middle one.
        shifts = [n * f // 2 - n // 2 * f for n, f in zip(self.optics.size, factors, strict=True)]
        return F.pixel_average(image.roll(shifts, (-2, -1)), factors, self.optics.size)
