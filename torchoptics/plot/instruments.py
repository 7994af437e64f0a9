"""Pictures of an instrument. Keywords beyond those listed go to it, as overrides or `position`."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from ..core.grid import Grid
from ..instruments.base import Instrument
from ..instruments.blur import Blur
from ..instruments.formation.optics import Optics
from ..instruments.telescope import Telescope
from .canvas import Axes, new_axes, unit_for
from .tensors import field, image


def _optics(instrument: Instrument, options: dict[str, Any]) -> Optics:
    if not isinstance(instrument, Instrument):
        raise TypeError(
            f"Expected an instrument with a pupil, such as a Microscope, got {type(instrument).__name__}. "
            "Draw a tensor with plot.image or plot.field."
        )
    given = {name: value for name, value in options.items() if name not in ("position", "generator", "draw")}
    return instrument.optics(instrument.resolve(given))


def _resolved(optics: Optics, widths: float) -> Grid:
    """A grid that samples the PSF finely, over the blur and `widths` times `λ/NA`."""
    lowest, highest = optics.cutoffs
    extent = widths / lowest + max(3, widths / 8) * optics.blur
    samples = min(2 * math.ceil(4 * extent * highest), 512) + 1
    return Grid(samples, extent / samples)


@torch.no_grad()
def pupil(instrument: Instrument, *, axes: Sequence[Axes] | None = None, **options: Any) -> Any:
    """Draw the pupil's amplitude and phase, less its mean phase, on two `axes`, and return the figure."""
    optics, samples = _optics(instrument, options), 257
    values = instrument.pupil_function(samples, **options)
    values = values * torch.exp(-1j * values.sum((-2, -1), keepdim=True).angle())
    if "aperture" not in instrument.declared.slots:  # A microscope's pupil has a size only in angle.
        return field(values, Grid(samples, 2 / samples), axes=axes, unit="pupil radii")
    radius = float(optics.radius.max())
    return field(values, Grid(samples, 2 * radius / samples), axes=axes)


@torch.no_grad()
def psf(
    instrument: Instrument | Blur,
    grid: Grid | None = None,
    *,
    axes: Axes | None = None,
    decades: float | None = 4,
    **options: Any,
) -> Any:
    """Draw the PSF over its peak, by default finely sampled and on a logarithmic scale; return the figure.

    A `Blur` is drawn in pixels, unless a `grid` gives their size.
    """
    if isinstance(instrument, Blur):
        values = instrument.psf(**options)
        grid, unit = grid or Grid(values.shape[-2:], 1.0), None if grid else "pixels"
    else:
        optics = _optics(instrument, options)
        grid = grid or _resolved(optics, 8)
        values = instrument.psf(grid, **options)
        unit = unit_for(max(grid.extent), None, isinstance(instrument, Telescope))[0]
    return image(
        values / values.max(),
        grid,
        axes=axes,
        unit=unit,
        decades=decades,
        title="PSF",
        label="intensity / peak",
    )


@torch.no_grad()
def mtf(instrument: Instrument, *, axes: Axes | None = None, **options: Any) -> Any:
    """Draw the incoherent MTF along x and y, and mark the pixels' Nyquist limit; return the figure."""
    optics = _optics(instrument, options)
    fine = _resolved(optics, 48)
    curves = instrument.mtf(fine, **options).reshape(-1, *fine.shape).cpu()
    middle = fine.shape[0] // 2
    seen = torch.maximum(curves[:, middle, middle:], curves[:, middle:, middle]).amax(0) > 1e-3
    highest = min(2.1 * optics.cutoffs[1], 1.25 * (int(seen.nonzero().max()) + 1) / fine.extent[1])
    unit, size = unit_for(2000 / highest, None, isinstance(instrument, Telescope))
    frequency = fine.frequencies()[1][0, middle:] * size
    axes = new_axes(1)[0] if axes is None else axes
    palette = (
        ["tab:red", "tab:green", "tab:blue"] if len(curves) == 3 else [f"C{i}" for i in range(len(curves))]
    )
    for i, (curve, colour) in enumerate(zip(curves, palette, strict=True)):
        axes.plot(frequency, curve[middle, middle:], color=colour, label=None if i else "along x")
        axes.plot(frequency, curve[middle:, middle], "--", color=colour, label=None if i else "along y")
    if (nyquist := 0.5 / max(instrument.output_grid.spacing)) < highest:
        axes.axvline(nyquist * size, color="gray", linestyle=":", label="pixel Nyquist")
    axes.set(xlabel=f"frequency (cycles/{unit})", title="MTF", xlim=(0, highest * size), ylim=(0, 1.02))
    axes.legend()
    return axes.figure
