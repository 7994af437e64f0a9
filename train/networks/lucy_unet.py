"""The network for fluorescence, which starts from Richardson-Lucy deconvolution."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchoptics import functional as F

from ..errors import positive_number, whole_number
from ..tasks.deconvolution import dimensions
from .blocks import Residual, convolution, padded, trimmed, zeroed
from .unet import unit_gain

# The result has the measurement's light within any box of this many pixels a side.
BOX = 15


class LucyUNet(nn.Module):
    """A U-Net that corrects Richardson-Lucy deconvolution, for images or volumes with a dark background.

    Accelerated Richardson-Lucy runs for `iterations` steps on an object that is larger than the measurement,
    so light from beyond the edge leaves no rim. The U-Net sees the estimates after an eighth, a quarter, half
    and all of them, and what the third leaves unexplained. It corrects the third. It has no biases, so twice
    the light gives twice the result. Outside training, the result is the mean over four mirrored passes.
    It is then scaled, smoothly, to explain the measurement's light, and takes `polish` more steps.

    Args:
        floor: The light at which shot noise equals the rest of the noise, in the measurement's units.
        flattening: How many times fewer planes than pixels a round object spans. It steers the U-Net, and
            has an effect only if it was varied in training.
        channels, width, dims: As for `UNet`.

    >>> from torchoptics.instruments import Blur
    >>> network = LucyUNet(iterations=8, dims=3).eval()
    >>> round(float(network(torch.ones(1, 1, 4, 9, 12), Blur(torch.ones(3, 3, 3) / 27, 3)).mean()), 1)
    1.0
    """

    def __init__(
        self,
        *,
        channels: int = 1,
        width: int = 16,
        iterations: int = 48,
        floor: float = 0.01,
        flattening: float = 1.0,
        polish: int = 0,
        dims: int = 2,
    ) -> None:
        super().__init__()
        channels, width, dims = (
            whole_number("channels", channels),
            whole_number("width", width),
            dimensions(dims),
        )
        self.iterations, self.polish = (
            whole_number("iterations", iterations, 8),
            whole_number("polish", polish, 0),
        )
        self.floor, self.flattening = (
            positive_number("floor", floor),
            positive_number("flattening", flattening),
        )
        self.first = convolution(dims, 5 * channels, width, 3, padding=1, bias=False)
        self.down = convolution(dims, width, 2 * width, 2, stride=2, bias=False)
        self.coarse = nn.Sequential(
            Residual(dims, 2 * width, bias=False),
            Residual(dims, 2 * width, bias=False),
            convolution(dims, 2 * width, width, 2, stride=2, bias=False, transposed=True),
        )
        self.fine = convolution(dims, width, width, 3, padding=1, bias=False)
        self.last = zeroed(convolution(dims, width, channels, 1, bias=False))
        self.steering = nn.Parameter(torch.zeros(2, width, *[1] * dims))

    def forward(self, measurement: Tensor, optics: Any) -> Tensor:
        solver = Lucy(*unit_gain(measurement, optics), self.floor)
        features, surroundings = solver.features(self.iterations)
        mirrors = [[], [-2, -1]] + ([[-3, -1], [-3, -2]] if measurement.ndim == 5 else [[-1], [-2]])

        def view(axes: list[int]) -> Tensor:
            if not axes:
                return self.correct(features, self.flattening)
            return self.correct(features.flip(axes), self.flattening).flip(axes)

        if self.training:
            return view(mirrors[int(torch.randint(len(mirrors), ()))])
        estimate = reduce(torch.add, map(view, mirrors)) / len(mirrors)
        return solver.finish(estimate, surroundings, self.polish)

    def correct(self, features: Tensor, flattening: float | Tensor) -> Tensor:
        """The U-Net's estimate, from what `Lucy.features` gave. `flattening` may be one for each sample."""
        start = features.chunk(5, 1)[0]
        steer = torch.as_tensor(flattening).to(start).log().reshape(-1, *[1] * (start.ndim - 1))
        early, late = (1 + 4 * (steer - 0.5) * weights for weights in self.steering)
        seen = self.first(padded(features, 2))
        active = (seen * early.to(seen)).relu()
        active = (active + self.coarse(self.down(active))).relu()
        correction = self.last((seen + self.fine(active).relu()) * late.to(seen))
        return nn.functional.leaky_relu(start + trimmed(correction, start) / 2, 0.02)


class Lucy:
    """Richardson-Lucy steps for a measurement (B, C, ...) that is a window on a larger, periodic object.

    Unlike `inverse.richardson_lucy`, it hands out the object beyond the window and can go on from any object,
    as the network's features and its polish need.
    """

    def __init__(self, measurement: Tensor, psf: Tensor, floor: float) -> None:
        self.measurement, self.psf, self.floor = measurement, psf, floor
        self.shape = measurement.shape[2:]
        widths = psf.shape[-len(self.shape) :]
        self.size = tuple(_fast(n + min(max(m // 2, 8), n)) for n, m in zip(self.shape, widths, strict=True))
        self.transfer = F.plan_convolution(psf.clamp(min=0), self.size, "periodic").kernel
        self.mirrored = self.transfer.conj().resolve_conj()
        # What the window barely sees moves slowly, or it would soak up the noise.
        seen = self._filter(torch.ones_like(measurement[:1, :1]), self.mirrored)
        self.rate = 1 / seen.clamp(min=0.05 * seen.amax())
        self.light = (measurement + floor).clamp(min=0)

    def image(self, scene: Tensor) -> Tensor:
        """The measurement that an object on the large grid gives."""
        return self.window(self._filter(scene, self.transfer)).clamp(min=0)

    def window(self, scene: Tensor) -> Tensor:
        """The part of an object that the measurement covers."""
        return trimmed(scene, self.measurement)

    def steps(self, scene: Tensor, counts: Sequence[int]) -> list[Tensor]:
        """The object after each of `counts` steps from `scene`, with Nesterov's momentum."""
        previous, found = scene, []
        for step in range(max(counts)):
            ahead, previous = torch.maximum(scene.lerp(previous, -step / (step + 3)), 0.3 * scene), scene
            excess = self._filter(self.light / (self.image(ahead) + self.floor) - 1, self.mirrored)
            scene = (ahead * (1 + excess * self.rate).clamp(min=1e-3)).clamp(min=1e-6 * self.floor)
            found += [scene] * counts.count(step + 1)
        return found

    def start(self) -> Tensor:
        """A smooth first guess."""
        back = self._filter(self.light, self.mirrored)
        cover = self._filter(torch.ones_like(self.light[:1, :1]), self.mirrored)
        return ((back + 1e-4 * self.floor) / (cover.clamp(min=0) + 1e-4) - self.floor).clamp(
            min=self.floor / 10
        )

    def features(self, iterations: int) -> tuple[Tensor, Tensor]:
        """What the U-Net sees, starting with the estimate to correct; and that on the large grid."""
        scenes = self.steps(self.start(), [iterations // share for share in (8, 4, 2, 1)])
        first, second, start, last = map(self.window, scenes)
        typical = self.psf.square().sum(tuple(range(-len(self.shape), 0)), keepdim=True)
        inverse = self.mirrored / (F.abs2(self.transfer) + typical)
        missing = self.window(self._filter(self.measurement - self.image(scenes[2]), inverse))
        return torch.cat([start, first, second - start, last - start, 2 * missing], 1), scenes[2]

    def merged(self, estimate: Tensor, surroundings: Tensor, polish: int) -> Tensor:
        """An estimate within its `surroundings`, scaled to explain the light, after `polish` more steps."""
        start = self.window(surroundings)
        # A trace of the start is kept, since a step can only scale what is there.
        scene = surroundings + self._widened(estimate.clamp(min=0).lerp(start, 0.02) - start)
        for _ in range(2):
            ratio = _box(self.light) / _box(self.image(scene) + self.floor)
            scene = scene * (1 + self._widened(ratio - 1))
        return self.steps(scene, [polish])[0] if polish else scene

    def finish(self, estimate: Tensor, surroundings: Tensor, polish: int) -> Tensor:
        """The window of `merged`."""
        return self.window(self.merged(estimate, surroundings, polish)).clamp(min=0)

    def _widened(self, window: Tensor) -> Tensor:
        gaps = [wide - n for wide, n in zip(self.size, self.shape, strict=True)]
        return nn.functional.pad(window, [side for gap in reversed(gaps) for side in (0, gap)])

    def _filter(self, values: Tensor, kernel: Tensor) -> Tensor:
        whole = values if values.shape[2:] == self.size else self._widened(values)
        return F.fourier_filter(whole, kernel, self.size)


def _box(batch: Tensor) -> Tensor:
    """The sum over a box around each pixel."""
    for size in batch.shape[2:]:
        place = torch.arange(size, device=batch.device)
        batch = torch.tensordot(batch, ((place[:, None] - place).abs() <= BOX // 2).to(batch), ([2], [0]))
    return batch


def _fast(length: int) -> int:
    """The least length from `length` on that FFTs are quick at."""
    return min(odd << max(0, math.ceil(math.log2(length / odd))) for odd in (1, 3, 5, 7, 9, 15, 21, 25))
