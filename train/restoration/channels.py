"""Which axis of a file is depth, which holds channels, and which merely count images."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from torchoptics.io import Image

# Programs that are not told otherwise call the planes of a stack channels. More than this many are planes.
MOST_CHANNELS = 4


def depth_axis(image: Image, insist: bool = False) -> int | None:
    """The axis that runs through focus, if any. To `insist` is to take time for depth if nothing else is."""
    for letter in "ZQC" + "T" * insist:
        least = MOST_CHANNELS if letter == "C" else 1
        found = [
            axis for axis, name in enumerate(image.axes) if name == letter and image.data.shape[axis] > least
        ]
        if found and not (letter == "C" and image.channel_names):
            return found[-1]
    return None


class ChannelLayout(NamedTuple):
    """How a file falls into channels.

    Attributes:
        together: The axis whose planes are restored together: depth, or the colours of a colour network.
        lengths: In a file that names no channels, the first unnamed axis of such a length holds them.
    """

    together: int | None = None
    lengths: Container[int] = range(2, MOST_CHANNELS + 1)

    def split(self, data: np.ndarray, axes: str) -> list[np.ndarray]:
        """A view `(..., planes, H, W)` of each channel. Without an axis `together` there is one plane."""
        free = [axis for axis in range(data.ndim - 2) if axis != self.together]
        named = [axis for axis in free if axes[axis] in "CS"]
        first = named or [axis for axis in free if axes[axis] == "Q" and data.shape[axis] in self.lengths][:1]
        last = [] if self.together is None else [self.together]
        data = data.transpose([*first, *(axis for axis in free if axis not in first), *last, -2, -1])
        data = data if last else data[..., None, :, :]
        return [data[index] for index in np.ndindex(data.shape[: len(first)])]
