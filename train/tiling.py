"""Applying a network to an image of any size, a tile at a time."""

import itertools
from collections.abc import Callable

import numpy as np

from .errors import UserError, whole_number

# A strided network answers differently as its input shifts, so tiles start at multiples of this.
ALIGNMENT = 32


class Tiling:
    """Tiles of about `tile` pixels a side that share at least `overlap` pixels with each neighbour.

    The outer quarter of the overlap, where a tile lacks context, is dropped. Over the middle half one tile
    fades into the next.
    """

    def __init__(self, tile: int, overlap: int) -> None:
        self.tile, self.overlap = whole_number("tile", tile), whole_number("overlap", overlap, 0)
        self.step = (self.tile - self.overlap) // ALIGNMENT * ALIGNMENT
        if self.step < ALIGNMENT:
            raise UserError(f"tile={tile} must be at least {ALIGNMENT} more than overlap={overlap}.")

    def spans(self, size: int) -> list[tuple[slice, np.ndarray]]:
        """The tiles along one axis, each with its weights. At every pixel the weights add up to 1."""
        last = max(size - self.tile, 0) // ALIGNMENT * ALIGNMENT
        places = [slice(start, start + self.tile) for start in range(0, last, self.step)]
        spans, total = [], np.zeros(size)
        for place in (*places, slice(last, size)):
            centres = np.arange(place.start, place.stop) + 0.5
            weights = np.ones(len(centres))
            for cut in {place.start, place.stop} - {0, size} if self.overlap else ():
                weights *= np.sin(np.pi / 2 * np.clip(2 * abs(centres - cut) / self.overlap - 0.5, 0, 1)) ** 2
            total[place] += weights
            spans.append((place, weights))
        return [(place, weights / total[place]) for place, weights in spans]

    def apply(self, function: Callable[[np.ndarray], np.ndarray], image: np.ndarray, out: np.ndarray) -> None:
        """Add the blend of `function` over the tiles of `image` (..., H, W) to `out`."""
        tiles = itertools.product(self.spans(image.shape[-2]), self.spans(image.shape[-1]))
        # Tiles of one shape go together, so that the model makes its optics once for each.
        for (rows, down), (columns, across) in sorted(tiles, key=lambda x: (len(x[0][1]), len(x[1][1]))):
            out[..., rows, columns] += function(image[..., rows, columns]) * (down[:, None] * across)
