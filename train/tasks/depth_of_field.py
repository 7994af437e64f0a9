"""Extended depth of field: a pupil and a network that together image an object at an unknown depth."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from torchoptics.inverse import wiener

from ..errors import positive_number
from ..figures.comparison import Example, draw_phase, draw_psf, draw_tiles, new_figure, save, title
from .deconvolution import Deconvolution, wiener_ladders
from .response import gain_of
from .task import Baseline, Task

SCORED_DEPTHS = 9
# The Wiener filter assumes the mean PSF over one of these shares of the depth range.
SPANS = (0.0, 0.25, 0.5, 0.75, 1.0)


def depth_psfs(optics: Any, max_defocus: float, count: int) -> Tensor:
    """The PSFs (count, 1, C, H, W) in the middles of `count` equal parts of the depth range."""
    return optics.psf(defocus=[[[max_defocus * (2 * part + 1 - count) / count]] for part in range(count)])


class DepthOfField(Deconvolution):
    """Deconvolve flat objects at unknown depths, up to `max_defocus` metres either side of the focus.

    The measurement is `noise(optics(x, defocus=z))`, with `z` uniform over that range and told to no method.

    >>> len(DepthOfField(max_defocus=5e-6).variants())
    9
    """

    by_psf = False

    def __init__(self, *, max_defocus: float, border: int = 16) -> None:
        super().__init__(border=border)
        self.max_defocus = positive_number("max_defocus", max_defocus)
        self._range = (-self.max_defocus, self.max_defocus)

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        # One object in each equal part of the range, so that even a small batch covers it.
        count, (near, far) = len(clean), self._range
        parts = torch.randperm(count, generator=generator, device=clean.device)
        shares = (parts + torch.rand(count, generator=generator, device=clean.device)) / count
        return self._image(clean, optics, generator, defocus=(near + (far - near) * shares)[:, None]), clean

    def variants(self) -> dict[str, Task]:
        return {
            f"defocus={depth:.4g}": _OneDepth(depth, self.max_defocus, self.border)
            for depth in self._depths()
        }

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        means = {span: depth_psfs(optics, span * self.max_defocus, 21).mean(0) for span in SPANS}
        gain = gain_of(optics, means[0])

        def deconvolve(measurement: Tensor, span: float, **settings: Any) -> Tensor:
            return wiener(measurement, means[span], **settings) / gain

        ladders = [ladder for span in SPANS for ladder in wiener_ladders(span=span)]
        return {"measurement": Baseline(torch.clone), "wiener": Baseline(deconvolve, ladders)}

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        depths, sweeps = self._depths(), [list(example.variants) for example in examples]
        shown = (0, SCORED_DEPTHS // 2, SCORED_DEPTHS - 1)
        rows = [self._cropped(sweeps[0][i])._replace(name=f"defocus {depths[i] * 1e6:.3g} µm") for i in shown]
        figure = new_figure(len(rows), len(rows[0].panels) + 2.8)
        parts: Any = figure.subfigures(1, 3, width_ratios=[len(rows[0].panels), 1.1, 1.7])
        tiles, spots, side = parts
        draw_tiles(tiles, rows)
        for axes, index in zip(spots.subplots(len(rows)), shown, strict=True):
            draw_psf(axes, optics, optics.psf(defocus=depths[index]))
        mask, curves = side.subplots(2)
        pupil = optics.pupil_function(256, defocus=0.0).reshape(-1, 256, 256)[0]
        draw_phase(
            mask, pupil.angle().where(pupil.abs() > 0.5, math.nan), math.pi, "Phase of the pupil", "rad"
        )
        for method in examples[0].scores:
            psnr = [fmean(one.scores[method]["psnr"] for one in same) for same in zip(*sweeps, strict=True)]
            curves.plot([depth * 1e6 for depth in depths], psnr, "o-", label=title(method))
        curves.set(xlabel="defocus (µm)", ylabel="PSNR (dB)", title=f"Mean of {len(examples)} test images")
        curves.legend(fontsize=8)
        save(figure, path)

    def _depths(self) -> list[float]:
        return [self.max_defocus * (2 * step / (SCORED_DEPTHS - 1) - 1) for step in range(SCORED_DEPTHS)]


class _OneDepth(DepthOfField):
    """The same task with every object at one `depth`."""

    def __init__(self, depth: float, max_defocus: float, border: int) -> None:
        super().__init__(max_defocus=max_defocus, border=border)
        self._range = (depth, depth)
