"""A camera sensor, from light to counts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from ..core import modes, random
from ..core.component import Layer
from ..core.inputs import as_real
from ..core.quantity import FRACTION, NON_NEGATIVE, POSITIVE, Quantity, Value, choice, count, number
from ..core.values import Values
from ..functional.numeric import lift_round_off
from ..functional.tracing import traced
from ..limits import check_array
from .counting import drawable, follow, on_device, poisson
from .levels import Level, Levels, Response, is_number, product, sum_blocks

# Negative intensity up to this share of the peak (or of 1, if that is more) is taken for round-off.
_ROUND_OFF = 1e-2
_MOSAICS = (None, "RGGB", "BGGR", "GRBG", "GBRG")
_HOT_CURRENT = 100.0


class Detector(Layer):
    r"""A camera sensor, which turns intensity into a noisy frame. By default it adds only shot noise.

    $$\text{counts} = \frac{\mathrm{Poisson}(\eta P I + d\,t) + \sigma\,\mathcal{N}(0, 1)}{g} + b$$

    Here $I$ is the intensity, $P$ `photons`, $\eta$ `quantum_efficiency`, $d$ `dark_current`, $t$ `exposure`,
    $\sigma$ `read_noise`, $g$ `gain` and $b$ `bias`. A parameter whose last two sizes are those of the frame
    is a map, with one value for each pixel.

    For gradients, a count $N$ of mean $\mu$ moves as $dN/d\mu = 1 + (N - \mu) / (2 \mu + 2)$, which is
    unbiased for the mean and lets the noise grow with the signal. Rounding passes gradients unchanged, and
    saturated pixels have none.

    Args:
        photons: Photons that unit intensity brings to one pixel during the exposure.
        quantum_efficiency: Electrons per photon.
        oversampling: Input samples along each side of a pixel, which integrates over them.
        pattern_gain: RMS of the fixed relative differences in sensitivity between pixels.
        dark_current: Electrons per pixel and second.
        exposure: Seconds. It scales the dark and hot currents alone.
        shot_noise: False replaces the Poisson draw by its mean.
        full_well: The most electrons that a pixel holds.
        binning: Pixels along each side of a group whose charge is summed and read once.
        pattern_offset: RMS electrons of the fixed differences in offset.
        pattern_seed: Picks the fixed patterns and the hot pixels, as a serial number would.
        read_noise: RMS electrons added on reading.
        gain: Electrons per count.
        bias: Counts added.
        bits: Depth of the converter, which rounds and clips to `0 … 2**bits − 1`.
        output: "intensity" removes the bias and scales back to the input's units; "counts" does not.
        hot_pixels: The share of the pixels that are hot.
        hot_current: Electrons per second that a hot pixel gains beyond the dark current.
        mosaic: A Bayer filter's first two rows of two pixels, such as "RGGB". It turns red, green and blue
            planes `(..., 3, H, W)` into one raw frame `(..., 1, H, W)`.

    >>> frame = Detector(photons=1000, read_noise=2.0)(torch.ones(256, 256))
    >>> round(float(frame.mean()), 2), round(float(frame.std()), 2)
    (1.0, 0.03)
    """

    own_batch = True  # Only the frame's size tells a map from a batch, so an instrument leaves that to us.
    hot_pixels: float = 0.0
    mosaic: str | None = None
    # The parameters that act after binning, and the planes of a draw.
    _READ_OUT: tuple[str, ...] = ("pattern_offset", "read_noise", "gain", "bias")
    _PLANES = 3

    def __init__(
        self,
        photons: Value,
        *,
        quantum_efficiency: Value = 1.0,
        oversampling: int = 1,
        pattern_gain: Value = 0.0,
        dark_current: Value = 0.0,
        exposure: Value = 1.0,
        shot_noise: bool = True,
        full_well: Value | None = None,
        binning: int = 1,
        pattern_offset: Value = 0.0,
        pattern_seed: int = 0,
        read_noise: Value = 0.0,
        gain: Value = 1.0,
        bias: Value = 0.0,
        bits: int | None = None,
        output: Literal["intensity", "counts"] = "intensity",
        hot_pixels: float = 0.0,
        hot_current: Value = _HOT_CURRENT,
        mosaic: str | None = None,
    ) -> None:
        super().__init__()
        efficiency = Quantity(above=0, at_most=1, hint="Write 0.8 for 80 %.")
        self.declare("photons", photons, replace(POSITIVE, at_most=1e15))
        self.declare("quantum_efficiency", quantum_efficiency, efficiency)
        self.declare("pattern_gain", pattern_gain, Quantity(at_least=0, at_most=0.5, hint="1 % is 0.01."))
        self.declare("dark_current", dark_current, NON_NEGATIVE)
        self.declare("exposure", exposure, Quantity("s", at_least=0))
        self.declare("full_well", full_well, replace(POSITIVE, optional=True))
        self.declare("pattern_offset", pattern_offset, NON_NEGATIVE)
        self.declare("read_noise", read_noise, NON_NEGATIVE)
        self.declare("gain", gain, POSITIVE)
        self.declare("bias", bias, Quantity())
        self.oversampling, self.binning = count("oversampling", oversampling), count("binning", binning)
        self.shot_noise = choice("shot_noise", shot_noise, (True, False))
        self.pattern_seed = count("pattern_seed", pattern_seed, 0)
        self.bits = None if bits is None else count("bits", bits)
        if self.bits is not None and self.bits > 32:
            raise ValueError(f"bits={bits} is more than a converter has. Give the depth, such as 12 or 16.")
        self.output = choice("output", output, ("intensity", "counts"))
        self.hot_pixels = number("hot_pixels", hot_pixels, replace(FRACTION, hint="0.1 % is 0.001."))
        self.declare("hot_current", hot_current, NON_NEGATIVE)
        self.mosaic = choice("mosaic", mosaic, _MOSAICS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "hot_current" not in self.declared.quantities:  # Release 0.1 had no hot pixels.
            self.declare("hot_current", _HOT_CURRENT, NON_NEGATIVE)

    def forward(
        self,
        intensity: Tensor,
        *,
        generator: torch.Generator | None = None,
        draw: Tensor | None = None,
        **overrides: Any,
    ) -> Tensor:
        """Record a frame of `intensity` (..., H, W), with new noise or with a `draw` from `sample`.

        Each side shrinks by `oversampling * binning`.
        """
        response, mean = self._expose(intensity, overrides)
        if draw is None:
            planes = self._draw(mean, on_device(generator, mean.device))
        elif not isinstance(draw, Tensor):
            raise TypeError(f"draw must be a tensor from sample(), got {draw!r}. For a seed, use generator=.")
        elif draw.shape[-3:] != (self._PLANES, *mean.shape[-2:]):
            raise ValueError(
                f"draw has shape {tuple(draw.shape)}, but sample() on this input gives "
                f"{(*mean.shape[:-2], self._PLANES, *mean.shape[-2:])}."
            )
        else:
            planes = draw.to(mean).unbind(-3)
        drawn, drawn_mean, *normal = planes
        charge = follow(mean, drawn, drawn_mean) if self.shot_noise else mean
        if response.full_well is not None:
            charge = charge.clamp(max=response.full_well)
        charge = sum_blocks(charge, self.binning)
        if not is_number(response.offset, 0):
            charge = charge + response.offset
        for size, plane in zip((response.read_noise, response.row_noise), normal, strict=False):
            charge = charge + size * plane[..., :: self.binning, :: self.binning]
        return self._convert(product(charge, response.amplifier), response)

    def sample(
        self, intensity: Tensor, *, generator: torch.Generator | None = None, **overrides: Any
    ) -> Tensor:
        """Draw the noise of one frame, for `forward(intensity, draw=...)`.

        The result (..., 3, H, W) holds each pixel's electrons, their mean, and the read noise in units of
        its RMS (a binned group takes that of its first pixel). An `SCMOS` adds a plane for the rows.
        """
        mean = self._expose(intensity, overrides)[1]
        return torch.stack(self._draw(mean, on_device(generator, mean.device)), -3)

    def _expose(self, intensity: Tensor, overrides: dict[str, Any]) -> tuple[Response, Tensor]:
        """The response that the parameters make, and the mean electrons in each pixel."""
        intensity = as_real(intensity)
        v = self.resolve(overrides, intensity)
        self._check_input(intensity)
        pixels = tuple(int(n) // self.oversampling for n in intensity.shape[-2:])
        groups = tuple(n // self.binning for n in pixels)
        levels = Levels(v, {n: groups if n in self._READ_OUT else pixels for n in self.declared.quantities})
        batch = levels.batch_shape(intensity.shape[:-2])
        check_array("The noise", (*batch, 3, *intensity.shape[-2:]), "Use a smaller batch", v.dtype.itemsize)

        def build() -> Response:
            exact: Any = self._response(levels)
            rounded: dict[int, Any] = {id(x): x.to(v.dtype) for x in exact if isinstance(x, Tensor)}
            return Response(*(rounded.get(id(x), x) for x in exact))

        response = self.cached(("response", pixels), v, build)
        if intensity.requires_grad or traced(intensity):  # Round-off below zero is dark, yet has a gradient.
            light = lift_round_off(intensity)
        else:
            light = intensity.clamp(min=0)
        mean = sum_blocks(light, self.oversampling) * response.signal
        if not is_number(levels["pattern_gain"], 0):
            mean = mean * (1 + self._pattern(levels, "pattern_gain", 0)).clamp(min=0)
        if not is_number(response.dark, 0):
            mean = mean + response.dark
        mean = mean.expand(*batch, *pixels)
        if self.mosaic is not None:
            mean = self._filter(levels, mean)
            response = Response(*(self._filter(levels, x) for x in response))
        return response, mean

    def _response(self, levels: Levels) -> Response:
        electrons = product(levels["photons"], levels["quantum_efficiency"])
        rate = levels["dark_current"]
        if self.hot_pixels:
            hot = self._fixed(levels.v, levels.frames["hot_current"], 2, random.uniform) < self.hot_pixels
            rate = rate + levels["hot_current"] * hot.to(levels.v.dtype)
        if {"photons", "quantum_efficiency"} & set(levels.maps) and isinstance(electrons, Tensor):
            unit: Level = sum_blocks(electrons, self.binning)
        else:
            unit = product(electrons, self.binning**2)
        spread = not is_number(levels["pattern_offset"], 0)
        return Response(
            signal=electrons if self.oversampling == 1 else electrons / self.oversampling**2,
            dark=product(rate, levels["exposure"]),
            full_well=levels["full_well"] if "full_well" in levels.v else None,
            offset=self._pattern(levels, "pattern_offset", 1) if spread else 0.0,
            read_noise=levels["read_noise"],
            gain=levels["gain"],
            bias=levels["bias"],
            unit=unit,
        )

    def _check_input(self, intensity: Tensor) -> None:
        group = self.oversampling * self.binning
        if intensity.shape[-2] % group or intensity.shape[-1] % group:
            raise ValueError(
                f"The intensity has shape {tuple(intensity.shape)}; crop its last two sizes to multiples of "
                f"oversampling × binning = {group}."
            )
        if self.mosaic is not None and intensity.shape[-3:-2] != (3,):
            raise ValueError(
                f"mosaic={self.mosaic!r} needs red, green and blue planes (..., 3, H, W), but the intensity "
                f"has shape {tuple(intensity.shape)}."
            )
        if self.mosaic is not None and self.binning > 1:
            raise ValueError(f"binning={self.binning} would mix the colours of a mosaic. Use binning=1.")
        seen = modes.read(intensity)
        if seen is not None and seen.size and (low := seen.min()) < -_ROUND_OFF * max(1, seen.max()):
            raise ValueError(
                f"The intensity goes down to {low:.3g}, and light cannot be negative. Undo any "
                "normalisation to zero mean, or clamp it at zero."
            )

    def _draw(self, mean: Tensor, generator: torch.Generator | None) -> tuple[Tensor, ...]:
        # NaN and infinity cannot be drawn from; they reach the frame through the mean.
        mean = drawable(mean) if self.shot_noise else mean.detach()
        drawn = poisson(mean, generator) if self.shot_noise else mean
        return drawn, mean, random.normal(mean.shape, generator, mean.device, mean.dtype)

    def _convert(self, charge: Any, response: Response) -> Tensor:
        if self.bits is not None or self.output == "counts":
            counts = charge / response.gain + response.bias
            if self.bits is not None:
                whole = counts.detach().round() + (counts - counts.detach())
                counts = whole.clamp(0, 2**self.bits - 1)
            if self.output == "counts":
                return counts
            charge = (counts - response.bias) * response.gain
        return charge / response.unit

    def _filter(self, levels: Levels, planes: Any) -> Any:
        """The colour that each pixel of the mosaic sees, of anything that has three."""
        if not isinstance(planes, Tensor) or planes.shape[-3:-2] != (3,):
            return planes
        v, (rows, columns) = levels.v, levels.frames["photons"]

        def build() -> Tensor:
            cell = torch.tensor(["RGB".index(color) for color in self.mosaic or ""], device=v.device)
            y, x = (torch.arange(n, device=v.device) % 2 for n in (rows, columns))
            return torch.stack([cell[2 * y[:, None] + x] == color for color in range(3)])

        return planes.where(self.cached(("mosaic", rows, columns), v, build, uses=()), 0).sum(
            -3, keepdim=True
        )

    def _fixed(self, v: Values, shape: tuple[int, ...], stream: int, draw: Callable[..., Tensor]) -> Tensor:
        """A fixed pattern. It is drawn on the CPU, so that every device sees one sensor."""
        seed = 2 * self.pattern_seed + stream % 2 + 2**28 * (stream // 2)

        def build() -> Tensor:
            # Under either vmap it is a constant, and no random operation.
            old_vmap = torch._C.DispatchKeySet(torch._C._parse_dispatch_key("VmapMode"))  # type: ignore
            with torch._C._DisableFuncTorch(), torch._C._ExcludeDispatchKeyGuard(old_vmap):
                return draw(shape, torch.Generator().manual_seed(seed), v.device, v.dtype)

        return self.cached((stream, shape), v, build, uses=())

    def _pattern(self, levels: Levels, name: str, stream: int) -> Tensor:
        """A fixed pattern whose RMS is the parameter `name`."""
        size, pattern = levels[name], self._fixed(levels.v, levels.frames[name], stream, random.normal)
        return pattern * (size.to(pattern.dtype) if isinstance(size, Tensor) else size)
