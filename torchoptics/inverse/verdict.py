"""Tests of a fit on pixels that played no part in it."""

import torch
from torch import Tensor

from .data import Data, median, shared_with_neighbours

_ONE_IN = 8


def held_out_tiles(data: Data, side: int = 6) -> Tensor:
    """A fixed scatter of square tiles that covers an eighth of each image, and differs between images."""
    shape = data.values.shape[len(data.batch) :]
    rows, columns = (torch.arange(n) // side for n in shape[-2:])
    images = torch.arange(shape[:-2].numel()).reshape(*shape[:-2], 1, 1)
    order = torch.randint(_ONE_IN, (len(rows), len(columns)), generator=torch.Generator().manual_seed(0))
    return ((order[rows[:, None], columns] + images) % _ONE_IN == 0).to(data.values.device)


def unexplained(data: Data, error: Tensor, trivial: Tensor, tested: Tensor | bool = True) -> Tensor:
    """The RMS of a prediction's `error` over that of a `trivial` model's, on the `tested` pixels.

    White noise is left out of both. So 0 is a prediction within the noise, and 1 is no better than trivial.
    """
    data = data._replace(valid=data.valid & tested)
    ours, theirs = (shared_with_neighbours(data, each.double()) for each in (error, trivial))
    # Where the trivial model is itself within the noise, the data show nothing.
    chance = data.mean(trivial.double() ** 2) / data.total(torch.ones_like(error)).sqrt()
    return torch.where(theirs > chance, (ours.abs() / theirs).sqrt(), 1.0).to(data.values.dtype)


def beyond_doubt(data: Data, error: Tensor, trivial: Tensor, tested: Tensor) -> Tensor:
    """As `unexplained`, but fair to a prediction where the trivial model leaves next to nothing to explain.

    That model's error counts as at least the noise, and as a tenth of its power over all pixels. What it
    falls short of the noise is forgiven, as a prediction carries the noise of the pixels that it comes from.
    """
    held, trivial = data._replace(valid=data.valid & tested), trivial.double()
    ours, theirs = (shared_with_neighbours(held, each) for each in (error.double(), trivial))
    clear = torch.maximum(theirs, held.mean(trivial**2) - theirs)
    ours = (ours.abs() - (clear - theirs)).clamp(min=0)
    return (ours / clear.maximum(0.1 * data.mean(trivial**2))).sqrt().nan_to_num(1).to(data.values.dtype)


def from_the_others(images: Tensor) -> Tensor:
    """The error of the trivial model which says that each image is the mean of the others, rescaled."""
    planes, level = images.shape[-3], images.mean((-2, -1), keepdim=True)
    scaled = images / level
    return (scaled - scaled.mean(-3, keepdim=True)) * level * (planes / (planes - 1))


def white_noise(images: Tensor) -> Tensor:
    """The noise's standard deviation (...) in each image, or somewhat more if the image has fine detail."""
    # A mixed fourth difference multiplies white noise by 6, and its median magnitude is 0.6745 deviations.
    return median(images.diff(2, dim=-1).diff(2, dim=-2).abs().flatten(-2)) / (6 * 0.6745)
