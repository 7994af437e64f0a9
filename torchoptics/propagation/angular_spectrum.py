"""The band-limited angular spectrum method."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
from torch import Tensor

from ..core import modes
from ..core.grid import Grid, padded_shape
from ..core.quantity import Quantity, Value, choice, number
from ..core.values import Values
from ..functional.band_limit import TAPER_REACH, WIDEST_ZONE, tapered_samples
from ..functional.diffraction import Quadrant, mirrored_period, quadrant
from ..functional.filter import LinearMap
from ..functional.padding import Boundary, fast_length
from ..limits import check_array
from .geometry import Light, PlanePair, Span
from .plane_waves import Frequencies, plane_wave_operator, whole_band
from .propagator import Propagator, nominal_light
from .routes import Builder

# The light of this many straight edges can add up at one sample, where a jagged outline nears a corner.
_EDGES = 6.0
# The share of the peak from which the light of the seam in "edge" padding is warned of.
_SEAM = 0.01


class AngularSpectrum(Propagator):
    """Exact scalar propagation between parallel planes, by plane waves.

    The spectrum is multiplied by `H = exp(2πi z √((n/λ)² − f²))`. Waves that would wrap around the padded
    window are tapered off (after Matsushima 2009). With periodic or mirrored edges wrapping is right, and
    all stay.

    Args:
        grid: The sampling of the input.
        wavelength: In vacuum, in metres.
        distance: In metres; negative to go backwards.
        output_grid: The sampling of the output; by default `grid`.
        medium_index: The refractive index `n`.
        boundary: What surrounds the window: "zero", "reflect", "edge" or "periodic".
        padding: The least factor by which each side is extended. With a wider output, it multiplies the mean
            of the two windows. From 2 on, with zero edges, long distances add room for the taper.
        evanescent: "drop" removes evanescent waves; "decay" damps them, in either direction.
        tolerance: An error to accept in place of the default's, as a share of the peak, such as 1e-3. A short
            step with zero edges then gets less padding than `padding`, and is quicker. It is the error of a
            field with hard edges anywhere in the window; noise from pixel to pixel is off by more.

    >>> import torch
    >>> layer = AngularSpectrum(Grid(64, 5e-6), wavelength=500e-9, distance=1e-3, boundary="periodic")
    >>> torch.allclose(layer(torch.ones(64, 64), distance=125e-9), torch.tensor(1j))
    True
    """

    tolerance: float | None = None

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        distance: Value,
        *,
        output_grid: Grid | None = None,
        medium_index: Value = 1.0,
        boundary: Boundary = "zero",
        padding: float = 2.0,
        evanescent: Literal["drop", "decay"] = "drop",
        tolerance: float | None = None,
    ) -> None:
        super().__init__(grid, wavelength, distance, output_grid, medium_index)
        self.boundary, self.padding = boundary, padding
        self.evanescent = choice("evanescent", evanescent, ("drop", "decay"))
        if tolerance is not None:
            self.tolerance = number("tolerance", tolerance, Quantity(above=0, at_most=0.1))
        self._prepare(self.resolve(), self._planes())

    def _bands(self, planes: PlanePair) -> tuple[Frequencies, Frequencies]:
        size = padded_shape(self.grid.shape, self.boundary, self.padding)
        if self.boundary == "reflect":
            size = mirrored_period(self.grid.shape[0]), mirrored_period(self.grid.shape[1])
        if self.boundary == "periodic":
            return whole_band(size[0], None), whole_band(size[1], None)
        if self.output_grid == self.grid:
            walk = None if self.boundary == "reflect" else 0.0
            return whole_band(size[0], walk), whole_band(size[1], walk)
        if self.boundary != "zero":
            raise ValueError(
                f'boundary="{self.boundary}" needs the output on the input\'s grid. Leave out output_grid, '
                'or use boundary="zero" or "periodic".'
            )
        bands = []
        for span, width in zip(planes.spans, self.output_grid.extent, strict=True):
            period = self.padding * max(span.width, (span.width + width) / 2)
            samples = 1 if span.flat else math.ceil(period / span.step) | 1
            bands.append(whole_band(samples, (span.low + span.high) / 2))
        return bands[0], bands[1]

    def _widened(self, band: Frequencies, span: Span, area: float) -> Frequencies:
        """Move the taper past the longest way from the input to the output, for a largest `λz` of `area`."""
        if band.walk is None or self.boundary != "zero" or self.padding < 2 or math.isnan(area):
            return band
        farthest = (span.width + span.high - span.low) / 2
        samples = tapered_samples(band.samples, span.step, farthest, area, abs(band.walk))
        if samples <= band.samples:
            return band
        return whole_band(fast_length(samples) if self.output_grid == self.grid else samples | 1, band.walk)

    def _trimmed(self, band: Frequencies, span: Span, walk: float, area: float) -> Frequencies:
        """Keep only the padding that the tolerance needs, where the steepest wave walks `walk` sideways.

        At `m` samples beyond a walk of `w`, a hard edge still sends `w / 2π(m² − w²)` of its amplitude.
        """
        if self.tolerance is None or band.walk is None or self.boundary != "zero" or not math.isfinite(walk):
            return band
        w = walk / span.step
        margin = math.sqrt(w * w + _EDGES * w / (2 * math.pi * self.tolerance))
        taper = 2 * (walk + TAPER_REACH * math.sqrt(area)) / span.step
        samples = math.ceil(max(span.samples + margin, taper))
        return whole_band(fast_length(samples), band.walk) if samples < band.samples else band

    def _prepare(self, v: Values, planes: PlanePair) -> Builder:
        v.batch_shape()
        # A tensor that the host cannot read may hold any distance, so it gets the padding that suits all.
        blind = any(v.host(name) is None for name in v.overrides) and not modes.transforming()
        wavelength, distance = nominal_light(v, exact=not blind)
        area = math.inf if blind else float(abs(wavelength * distance).max())
        y, x = (self._widened(*axis, area) for axis in zip(self._bands(planes), planes.spans, strict=True))
        same_grid = self.output_grid == self.grid
        if same_grid and self.tolerance is not None and not blind:
            walks = [float(planes.reach(span, wavelength, distance).max()) for span in planes.spans]
            y, x = (self._trimmed(*axis, area) for axis in zip((y, x), planes.spans, walks, strict=True))
        size = max(y.samples, self.output_grid.shape[0]), max(x.samples, self.output_grid.shape[1])
        fix = "Use a smaller grid, batch or padding (FreeSpace needs less for a wide output_grid)"
        check_array("The transfer function", v.batch_shape() + size, fix)
        if not same_grid:
            decay = self.evanescent == "decay"
            return partial(plane_wave_operator, planes, (y, x), decay=decay, boundary=self.boundary)

        def waves() -> Quadrant:
            inside = v.plane("wavelength") / v.plane("medium_index")
            return quadrant(size, self.grid.spacing, inside, v.dtype, self.boundary, False, self.evanescent)

        def operator(light: Light) -> LinearMap:
            return self.cached(size, v, waves, uses=["wavelength", "medium_index"]).filter(light.distance)

        return operator

    def _operator(self, field: Tensor, overrides: dict[str, Any]) -> LinearMap:
        if self.boundary == "edge" and field.is_cpu and "seam" not in self.declared.warned:
            self._check_seam(field, self.resolve(overrides, field))
        return super()._operator(field, overrides)

    def _check_seam(self, field: Tensor, v: Values) -> None:
        """The continuations of opposite edges meet in the padding. Warn if the step between them shows.

        Only the first field whose seam is within reach is looked at, since a solver's later ones are trials.
        """
        planes, (wavelength, distance) = self._planes(), nominal_light(v)
        zone, looked = math.sqrt((wavelength * abs(distance)).max()), False
        for axis, (span, band) in enumerate(zip(planes.spans, self._bands(planes), strict=True)):
            walk, gap = planes.reach(span, wavelength, distance).max(), band.samples * span.step - span.width
            if (
                span.samples < 16  # Such a window is all edge.
                or not 0 < gap / 2 < walk + zone
                or (seen := modes.read(field)) is None
                or not seen.size
            ):
                continue
            looked = True
            step = np.sqrt(np.mean(abs(seen.take(0, axis - 2) - seen.take(-1, axis - 2)) ** 2, -1)).max()
            if step * zone / (math.pi * gap) > _SEAM * abs(seen).max():
                padding = 1 + 2 * min(walk + zone, zone / (2 * math.pi * _SEAM)) / span.width
                self.warn(
                    "seam",
                    f"at distance={abs(distance).max():g} m the window gets light from the step where its "
                    f'opposite edges meet. Use padding={math.ceil(padding * 1.1)}, or boundary="reflect".',
                )

        if looked:
            self.declared.warned.add("seam")

    def _check_sampling(self, planes: PlanePair, wavelength: np.ndarray, distance: np.ndarray) -> None:
        area, farthest = float((wavelength * abs(distance)).max()), abs(distance).max()
        for span, band in zip(planes.spans, self._bands(planes), strict=True):
            if band.walk is None:
                continue
            period, walk = band.samples * span.step, area / (2 * span.step)
            room = period - span.width / 2 - span.farthest
            if self.padding < 2 and walk > room + span.step:
                self.warn(
                    "distance",
                    f"at distance={farthest:g} m light can wrap around, with padding={self.padding:g}."
                    ' Use padding=2, or boundary="periodic" if it is meant to.',
                )
            # While no wave walks over half of the way to the limit, its taper does not matter.
            widest = max((WIDEST_ZONE * period) ** 2, (period / 2 - 2 * abs(band.walk)) * span.step)
            if area > widest:
                padding = math.sqrt(area) / WIDEST_ZONE / period * self.padding
                self.warn(
                    "distance",
                    f"distance={farthest:g} m leaves too few frequencies inside the band limit. This grid "
                    f"carries up to {farthest * widest / area:.3g} m; use "
                    f"padding={math.ceil(padding * 1.1)}, or FreeSpace.",
                )
