"""Finding the points in a stack, and the window of data about each."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from .data import Data, median
from .linear import PLANE, brightest
from .verdict import white_noise

# Intensities below this share of the peak are weighted alike, as stray light limits them and not photons.
_FLOOR = 0.1
# Further beads need this share of the brightest one's peak.
_FAINTEST = 0.15
# More beads than this cost time, and add little.
_ENOUGH = 20


def _smoothed(image: Tensor, radius: int) -> Tensor:
    for size in ((2 * radius + 1, 1), (1, 2 * radius + 1)):
        image = avg_pool2d(image, size, 1, (size[0] // 2, size[1] // 2))
    return image


def find_point(stacks: Tensor, radius: int) -> Tensor:
    """The pixel (B, 1, 2) about which most light lies within `radius`, in stacks (B, Z, H, W)."""
    image = stacks.mean(1)
    image = _smoothed(
        image - median(image.flatten(1))[:, None, None], min(radius, min(image.shape[1:]) // 2 - 1)
    )
    return brightest(image)[:, None]


def find_beads(stacks: Tensor, beads: int | None, near: int, apart: int) -> Tensor:
    """The pixels (B, N, 2) of the brightest `beads` points, or all, that stand `apart` from others.

    A peak is the brightest pixel within `near`. Those that lie so near to an edge are left out too.
    """
    image = _smoothed(stacks - median(stacks.flatten(2))[..., None, None], 1).amax(1)
    least = torch.maximum(_FAINTEST * image.amax(PLANE), 4 * white_noise(stacks).mean(1))
    peaks, found = (image == max_pool2d(image, 2 * near + 1, 1, near)) & (image > least[:, None, None]), []
    for heights, marks in zip(image, peaks, strict=True):
        places = marks.nonzero()[heights[marks].argsort(descending=True, stable=True)][:1000]
        alone = (torch.cdist(places.float(), places.float()) < apart).sum(1) == 1
        inside = ((places >= near) & (places < places.new_tensor(marks.shape) - near)).all(1)
        found.append(places[alone & inside])
    usable = min(map(len, found))
    if usable < (beads or 1):
        raise ValueError(
            f"{usable} beads stand {apart} pixels from any other and {near} from the edges, but "
            f"{beads or 1} are needed. Lower beads or window."
        )
    return torch.stack([places[: beads or min(usable, _ENOUGH)] for places in found])


class Windows(NamedTuple):
    """The data about N points in each of B stacks of Z planes.

    Attributes:
        values: (B, N, Z, h, w), and `valid` likewise.
        corner: (B, N, 2). The stack's pixel at the start of each window.
        peak: (B, N, 2). Where the point was found, in pixels from the window's middle.
        offset: (B, N, 1, 1, 1). The level at the window's rim.
        light: Likewise, the light above that level in one plane.
        floor: Likewise, the share of that light below which pixels are weighted alike.
    """

    values: Tensor
    valid: Tensor
    corner: Tensor
    peak: Tensor
    offset: Tensor
    light: Tensor
    floor: Tensor

    @classmethod
    def about(cls, stacks: Tensor, valid: Tensor, peaks: Tensor, shape: tuple[int, ...]) -> "Windows":
        size = peaks.new_tensor(shape)
        corner = torch.minimum((peaks - size // 2).clamp(min=0), peaks.new_tensor(stacks.shape[-2:]) - size)
        near = cut(stacks, corner, shape)
        rim = torch.cat([near[..., 0, :], near[..., -1, :], near[..., 0], near[..., -1]], -1)
        offset, noise = (median(each.flatten(2))[..., None, None, None] for each in (rim, rim.diff().abs()))
        top = (near - offset).amax((2, 3, 4), keepdim=True)
        light = torch.maximum((near - offset).sum(PLANE, keepdim=True).mean(2, keepdim=True), top)
        floor = torch.maximum(_FLOOR * top, 5 * noise) / light
        peak = (peaks - corner - size // 2).to(near)
        return cls(near, cut(valid, corner, shape), corner, peak, offset, light, floor)

    @property
    def signal(self) -> Tensor:
        return (self.values - self.offset) / self.light

    @property
    def data(self) -> Data:
        return Data(self.values.flatten(1, 2), self.valid.flatten(1, 2), (len(self.values),))

    def take(self, index: Tensor) -> "Windows":
        return Windows(*(each[index] for each in self))

    def root(self, signal: Tensor) -> Tensor:
        """A transform that evens out the noise of a `signal`, within a window and between windows."""
        weight = (self.light / self.light.sum(1, keepdim=True) / signal.shape[2]).sqrt()
        return (signal + self.floor).clamp(min=self.floor / 100).sqrt() * weight

    def centroids(self) -> Tensor:
        """The middle (B, N, Z, 2) of the light in each plane, in pixels from the window's middle."""
        light = (self.signal - 0.2 * self.signal.amax(PLANE, keepdim=True)).clamp(min=0)
        profiles = light.sum(-1), light.sum(-2)
        moments = [p @ (torch.arange(p.shape[-1]).to(p) - p.shape[-1] // 2) / p.sum(-1) for p in profiles]
        return torch.stack(moments, -1).nan_to_num(0)


def cut(stacks: Tensor, corners: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The windows (B, N, Z, h, w) of stacks (B, Z, H, W) that start at `corners` (B, N, 2)."""
    windows = [
        stack[:, y : y + shape[0], x : x + shape[1]]
        for stack, places in zip(stacks, corners.tolist(), strict=True)
        for y, x in places
    ]
    return torch.stack(windows).unflatten(0, corners.shape[:2])
