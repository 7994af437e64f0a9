"""Imaging through turbulence: one sharp image from a burst of short exposures."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchoptics.inverse import wiener

from ..errors import UserError, whole_number
from ..figures.comparison import Example, draw_tiles, new_figure, save
from ..seeds import derive_generator
from .bursts import Burst, centred
from .deconvolution import Deconvolution, wiener_ladders
from .response import gain_of
from .task import Baseline

STAR_BURSTS = 48
BASELINE_POWERS = (1.0, 2.0, 4.0, 8.0, 16.0)


def reference_star(optics: Any, frames: int, like: Tensor) -> Tensor:
    """Noiseless bursts (STAR_BURSTS, frames, H, W) of a reference star, through air that no scene shares.

    Whatever a method does to them, averaged, is its PSF.
    """
    generator = derive_generator("reference star", device=like.device)
    dark = like.new_zeros(frames, 1, *optics.grid.shape)
    draws = (optics.sample(dark, generator=generator) for _ in range(STAR_BURSTS))
    psfs = torch.stack([optics.psf(draw=draw).reshape(frames, *optics.grid.shape) for draw in draws])
    return centred(psfs, psfs)


class Seeing(Deconvolution):
    """Recover a gray scene from `frames` exposures (B, frames, H, W), each through air of its own.

    Frames wander, but the burst as a whole is centred, since no method could tell where the scene lies.
    Frame `k` is `noise(psf_k ∗ x)`, for an intensity `x` between 0 and 1.

    >>> Seeing(frames=4).takes
    'frames'
    """

    by_psf, takes, tiled = False, "frames", False

    def __init__(self, *, frames: int = 8, border: int = 16) -> None:
        super().__init__(border=border)
        self.frames = whole_number("frames", frames, 2)

    def apply(self, model: Any, measurement: Tensor) -> Tensor:
        if measurement.shape[1] < 2:
            raise UserError(
                "this network fuses a burst of short exposures. Give a file of two or more frames."
            )
        return model(measurement)

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        if getattr(getattr(optics, "atmosphere", None), "exposure", None) != "short":
            raise UserError(
                "a burst needs optics with an atmosphere and short exposures, as in optics=seeing."
            )
        if clean.shape[1] != 1:
            raise UserError(f"bursts are gray, and the images have {clean.shape[1]} channels. Use data=gray.")
        scenes, shape = clean.repeat_interleave(self.frames, 0), (len(clean), self.frames, *clean.shape[-2:])
        draw = optics.sample(scenes, generator=generator)
        frames = self._image(scenes, optics, None, draw=draw).reshape(shape)
        return centred(frames, optics.psf(draw=draw).reshape(shape)), clean

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        star = reference_star(optics, self.frames, optics.resolution())
        gain = gain_of(optics, star[:1, :1])
        kept = sorted({math.ceil(self.frames * share) for share in (1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)})

        def deconvolved(fuse: Any, name: str, choices: Sequence[Any]) -> Baseline:
            def prepare(frames: Tensor) -> Tensor:
                burst = Burst(frames)
                return torch.cat([fuse(burst, choice) for choice in choices], 1)

            def solve(fused: Tensor, **settings: Any) -> Tensor:
                index = choices.index(settings.pop(name))
                return wiener(fused[:, index, None], psfs[index], **settings) / gain

            psfs = prepare(star).mean(0)
            ladders = [ladder for choice in choices for ladder in wiener_ladders(**{name: choice})]
            return Baseline(solve, ladders, prepare)

        average = partial(torch.mean, dim=1, keepdim=True)
        return {
            "measurement": Baseline(average),
            "wiener": Baseline(
                partial(wiener, psf=star.mean((0, 1))), wiener_ladders(), lambda burst: average(burst) / gain
            ),
            "lucky_imaging": deconvolved(Burst.sharpest, "kept", kept),
            "fourier_burst": deconvolved(Burst.accumulated, "power", BASELINE_POWERS),
        }

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        rows = []
        for example in examples:
            panels = {"truth": example.panels["truth"], "one_frame": example.measurement[:1]} | example.panels
            rows.append(self._cropped(example._replace(panels=panels)))
        figure = new_figure(len(rows), len(rows[0].panels))
        draw_tiles(figure, rows)
        save(figure, path)
