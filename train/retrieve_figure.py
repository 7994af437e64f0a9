"""The picture of a retrieval: data, fit and residual, over the answer and its history."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchoptics import Grid, inverse, plot

COLUMNS = 5
_POINT_WINDOW = 80


def draw(
    result: inverse.Result, data: Tensor, grid: Grid | None, fitted: list[int] | None, title: str
) -> Figure:
    """`grid` samples the data, if its spacing is known. Planes that are not in `fitted` are marked."""
    measured, fit = (t.reshape(-1, *t.shape[-2:]).numpy(force=True) for t in (data, result.fit))
    if isinstance(result, inverse.PupilResult) and grid is not None:
        middle = result.centre.numpy() / grid.spacing + np.array(grid.shape) // 2
        y, x = (slice(max(0, round(c) - _POINT_WINDOW // 2), round(c) + _POINT_WINDOW // 2) for c in middle)
        measured, fit = measured[:, y, x], fit[:, y, x]
    shown = np.unique(np.linspace(0, len(fit) - 1, COLUMNS + 2 * (len(fit) > 9)).round().astype(int))
    height = 7.0 if len(shown) > 1 else 4.2
    figure = Figure(figsize=(15, height + 3.6))
    split = 3.6 / (height + 3.6)
    figure.suptitle(title, y=0.99)
    shape = (3, len(shown)) if len(shown) > 1 else (1, 3)
    spec = {"left": 0.03, "right": 0.98, "top": 0.91, "bottom": split + 0.02, "wspace": 0.06, "hspace": 0.16}
    cells = figure.subplots(*shape, squeeze=False, gridspec_kw=spec).reshape(3, -1)
    for column, plane in zip(cells.T, shown, strict=True):
        _compare(column, measured[plane], fit[plane])
        column[0].set_title(
            f"plane {plane}" + ("" if fitted is None or plane in fitted else ", held out"), size=10
        )
    for axes, name in zip(cells[:, 0], ("Data", "Fit", "Data − fit"), strict=True):
        axes.set_ylabel(name)
    spec = {"left": 0.055, "right": 0.98, "top": split - 0.04, "bottom": 0.06, "wspace": 0.6}
    _answer(
        figure.subplots(1, 3 + isinstance(result, inverse.WavefrontResult), gridspec_kw=spec), result, grid
    )
    return figure


def _compare(column: Any, measured: np.ndarray, fit: np.ndarray) -> None:
    """Data and fit share a square-root scale."""
    scale, left = PowerNorm(0.5, measured.min(), measured.max()), measured - fit
    limit = float(np.abs(left).max())
    column[0].imshow(measured, cmap="magma", norm=scale, interpolation="nearest")
    column[1].imshow(fit, cmap="magma", norm=scale, interpolation="nearest")
    column[2].imshow(left, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    column[2].set_title(f"±{limit / max(np.ptp(measured), 1e-30):.1%} of the range", size=9)
    for axes in column:
        axes.set(xticks=[], yticks=[])


def _answer(row: Any, result: inverse.Result, grid: Grid | None) -> None:
    estimate, shape = result.estimate, result.estimate.shape[-2:]
    if isinstance(result, inverse.PupilResult):
        plot.field(estimate, Grid(shape, 2 / shape[0]), axes=row[:2], unit="pupil radii")
    else:
        own = Grid(shape, 1.0 if grid is None else [w / n for w, n in zip(grid.extent, shape, strict=True)])
        if estimate.is_complex():
            plot.field(estimate * estimate.sum().sgn().conj(), own, axes=row[:2], unit=None if grid else "m")
            phase = row[1].images[0]
            reach = float(np.nanpercentile(np.abs(phase.get_array().filled(np.nan)), 99.9))
            if 0 < reach < 2:  # A weak phase would be lost in the whole circle of colours.
                phase.set(cmap="viridis", clim=(-reach, reach))
        else:
            plot.image(estimate, own, axes=row[0], title="Estimate")
            row[1].set_axis_off()
        if grid is None:
            for axes in row[:2]:
                axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
    if isinstance(result, inverse.WavefrontResult):
        nanometres = result.zernike.numpy(force=True)[3:] * 1e9
        row[2].bar(np.arange(len(nanometres)) + 4, nanometres)
        row[2].set(xlabel="Noll index", ylabel="nm RMS", title="Wavefront")
        row[2].xaxis.set_major_locator(MaxNLocator(integer=True))
    row[-1].plot(np.log10(result.residuals.numpy(force=True).clip(1e-30)))
    row[-1].set(xlabel="iteration", ylabel="log₁₀ residual", title="History")
