"""Recovering a sharp image or volume from a blurred and noisy one."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchoptics.inverse import richardson_lucy, total_variation, wiener

from ..calling import call_layer
from ..errors import UserError, whole_number
from ..figures.comparison import Example, draw_comparison
from .response import as_it_images, boundary_of, psf_of
from .task import Baseline, Task

SSIM_WINDOW = 11
# An exact estimate would score infinity, which JSON cannot hold; float32 resolves no more than this.
MAX_PSNR = 150.0


def wiener_ladders(**fixed: Any) -> list[list[dict[str, Any]]]:
    """The settings of `wiener` from smooth to sharp, for each order, with `fixed` added to all."""
    strengths = [10 ** (power / 6) for power in range(18, -61, -1)]
    return [[fixed | {"regularization": value, "order": order} for value in strengths] for order in (0, 1, 2)]


def dimensions(dims: Any) -> int:
    """`dims`, if it is 2 or 3."""
    if type(dims) is not int or dims not in (2, 3):
        raise UserError(f"dims must be 2 for images or 3 for volumes, got {dims!r}.")
    return dims


class Deconvolution(Task):
    """Recover an intensity `x` between 0 and 1 from its blurred, noisy image `noise(optics(x))`.

    Every method's estimate is clipped to that range, and scored without a `border` of pixels around each
    tile, so that a score does not hang on a method's guess at what lies beyond the edge. The PSNR is
    `−10 log₁₀ mean((estimate − x)²)` in dB. With `dims=3`, batches are volumes (B, C, D, H, W).

    >>> truth = torch.full((1, 1, 16, 16), 0.5)
    >>> round(Deconvolution(border=2).merit(truth + 0.01, truth))
    40
    """

    by_psf = True
    dims = 2  # For a task that release 0.1 pickled.

    def __init__(self, *, border: int = 16, dims: int = 2) -> None:
        self.border, self.dims = whole_number("border", border, 0), dimensions(dims)
        if dims == 3:
            self.takes = "volume"

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        return self._image(clean, optics, generator), clean

    def _image(
        self, clean: Tensor, optics: Any, generator: torch.Generator | None, **overrides: Any
    ) -> Tensor:
        if getattr(optics, "takes_field", False):
            raise UserError(
                f"with {type(optics.illumination).__name__} illumination the image is no convolution of an "
                "intensity. Use Incoherent illumination, or another task."
            )
        blurs = 3 if hasattr(getattr(optics, "illumination", None), "z_step") else getattr(optics, "dims", 0)
        if clean.ndim != self.dims + 2 or blurs not in (0, self.dims):
            raise UserError(
                f"task.dims is {self.dims}, the data have {clean.ndim - 2} dimensions and the optics blur "
                f"{blurs or self.dims}. For volumes use experiment=volumes, with a 3-D PSF."
            )
        image = call_layer(optics, clean, generator, **overrides)
        if image.is_complex():
            raise UserError(
                f"{type(optics).__name__} gives a complex field, and deconvolution needs an intensity. "
                "For holograms, use experiment=holography."
            )
        if image.shape != clean.shape:
            raise UserError(
                f"the optics turn shape {tuple(clean.shape)} into {tuple(image.shape)}, and deconvolution "
                "needs the same. Check data.channels, and leave the pixels to optics.grid.spacing."
            )
        return image

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        assumed = self.assumed(as_it_images(optics))

        def solve(method: Any, measurement: Tensor, **settings: Any) -> Tensor:
            psf = psf_of(assumed, measurement)
            gain = psf.sum(tuple(range(-self.dims, 0)), keepdim=True)
            if gain.min() <= 0:
                warnings.warn("The optics' PSF has no positive sum, so nothing deconvolves.", stacklevel=1)
                return measurement
            psf = psf if method is wiener else psf.clamp(min=0)
            settings.setdefault("boundary", boundary_of(assumed, measurement))
            return method(measurement, psf, dims=self.dims, **settings) / gain

        def baseline(method: Any, ladders: Any, **fixed: Any) -> Baseline:
            if self.dims == 3 and getattr(assumed, "boundary", None) != "zero":
                # An instrument may end the specimen with the last plane, whatever lies beside it.
                ladders = [*ladders, *([rung | {"boundary": "zero"} for rung in rungs] for rungs in ladders)]
            return Baseline(partial(solve, method, **fixed), ladders, partial(self.prepare, optics=optics))

        counts = [{"iterations": n} for n in sorted({round(1.25**power) for power in range(29)})]
        weights = [
            [{"weight": middle * 1.5**-rung, "likelihood": likelihood} for rung in range(-16, 17)]
            for likelihood, middle in (("gaussian", 2e-3), ("poisson", 4e-3))
        ]
        return {
            "measurement": Baseline(torch.clone, prepare=partial(self.prepare, optics=optics)),
            "wiener": baseline(wiener, wiener_ladders()),
            "richardson_lucy": baseline(richardson_lucy, [counts], accelerate=self.dims == 3),
            "total_variation": baseline(total_variation, weights, iterations=40 if self.dims == 2 else 80),
        }

    def merit(self, estimate: Tensor, truth: Tensor) -> float:
        estimate, truth = self._scored(estimate, truth)
        return float((-10 * (estimate - truth).square().mean().log10()).clamp(max=MAX_PSNR))

    def score(self, estimate: Tensor, truth: Tensor) -> dict[str, float]:
        # Imported late: it brings in torchvision, a quarter of a gigabyte that `reconstruct` has no use for.
        from torchmetrics.functional.image import structural_similarity_index_measure

        planes = (tiles.flatten(1, -3) for tiles in self._scored(estimate, truth))
        ssim: Any = structural_similarity_index_measure(next(planes), next(planes), data_range=1.0)
        return {"psnr": self.merit(estimate, truth), "ssim": float(ssim)}

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        psf = psf_of(self.assumed(optics), examples[0].panels["network"][None])
        draw_comparison(path, list(map(self._cropped, examples)), optics, psf)

    def _cropped(self, example: Example) -> Example:
        return example._replace(panels={name: self._interior(tile) for name, tile in example.panels.items()})

    def _scored(self, estimate: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        peak = truth.max().clamp(min=1)  # A recorded truth may be brighter than its blurred measurement.
        return (self._interior(estimate) / peak).clamp(0, 1), self._interior(truth) / peak

    def _interior(self, tiles: Tensor) -> Tensor:
        height, width = tiles.shape[-2:]
        if min(height, width) < 2 * self.border + SSIM_WINDOW:
            raise UserError(
                f"task.border={self.border} leaves too little of a {height} x {width} tile to score. "
                f"Lower it, or raise data.eval_crop to at least {2 * self.border + SSIM_WINDOW}."
            )
        return tiles[..., self.border : height - self.border, self.border : width - self.border]


class Electrons(Deconvolution):
    """Deconvolution by a network that takes photo-electrons as they are, as `reconstruct` trains one.

    >>> Electrons().level(torch.tensor([[250.0]]))
    1.0
    """

    in_electrons = True

    def level(self, data: Tensor) -> float:
        return 1.0
