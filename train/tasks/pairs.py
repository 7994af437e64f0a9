"""The task of samples that are already measured."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchoptics import functional as F
from torchoptics.propagation import AngularSpectrum

from ..errors import UserError, whole_number
from ..figures.comparison import Example, draw_tiles, new_figure, save
from .deconvolution import Deconvolution
from .response import psf_of
from .task import Baseline

_NO_BLUR = nn.Identity()


class Pairs(Deconvolution):
    """Recover a dataset's truth from its measurement. A batch holds the channels of one, then of the other.

    The dataset sets the arguments after `border`.

    Args:
        border, dims: As for `Deconvolution`.
        max_phase: If the truth is a phase, the radians that the network gives as 1.
        binning: Pixels of the truth along each side of a measured pixel. The network is shown the
            measurement interpolated onto the truth's pixels.
        hologram: Whether the optics only propagate. The network is shown the hologram propagated back.
        mean: The mean of a measurement of a phase or of a hologram, to which `reconstruct` scales a file.

    >>> Pairs(binning=2).resampled(torch.ones(1, 1, 4, 5)).shape
    torch.Size([1, 1, 8, 10])
    """

    # For a task that release 0.1 pickled.
    binning, hologram = 1, False
    mean: float | None = None

    def __init__(
        self,
        *,
        border: int = 8,
        max_phase: float | None = None,
        dims: int = 2,
        binning: int = 1,
        hologram: bool = False,
        mean: float | None = None,
    ) -> None:
        super().__init__(border=border, dims=dims)
        self.max_phase, self.hologram, self.mean = max_phase, hologram, mean
        self.binning = whole_number("binning", binning)
        self.gives, self.tiled = "image" if max_phase is None else "phase", binning == 1

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        if clean.shape[1] % 2:
            raise UserError(
                "task=pairs takes measurements with their truths. Use data=stored, data=stream or data=pairs."
            )
        measurement, truth = clean.chunk(2, 1)
        return measurement[..., :: self.binning, :: self.binning], truth / (self.max_phase or 1)

    def resampled(self, measurement: Tensor) -> Tensor:
        if self.binning == 1:
            return measurement
        planes = functional.interpolate(measurement.flatten(1, -3), None, self.binning, "bicubic")
        return planes.unflatten(1, measurement.shape[1:-2])

    def prepare(self, measurement: Tensor, optics: Any) -> Tensor:
        measurement = self.resampled(measurement)
        if not (self.hologram and isinstance(optics, AngularSpectrum)):
            return measurement
        # The hologram is taken to have the phase of the clear field.
        clear = optics(torch.ones_like(measurement))
        field = optics(measurement.clamp(min=0).sqrt() * clear.sgn(), distance=-optics.distance)
        return field.angle() / self.max_phase + 0.5 if self.max_phase else F.abs2(field)

    def assumed(self, optics: Any) -> Any:
        if self.hologram:
            return _NO_BLUR
        return optics if self.binning == 1 else _Binned(optics, self.binning, self.dims)

    def level(self, data: Tensor) -> float:
        if self.mean is None and self.max_phase is None:
            return super().level(data)
        return float(data.mean()) / (self.mean or 1)

    def apply(self, model: Any, measurement: Tensor) -> Tensor:
        if self.max_phase and self.mean is None:  # The clear field stands in for the dataset's mean.
            clear = model.optics_for(measurement)(torch.ones_like(measurement)).mean()
            if clear < 0.01:
                raise UserError(
                    "this checkpoint does not say how bright a dark-field image is. Train it again."
                )
            measurement = measurement * clear
        return model(measurement) * (self.max_phase or 1)

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        prepared = Baseline(torch.clone, prepare=partial(self.prepare, optics=optics))
        if self.hologram and isinstance(optics, AngularSpectrum):
            resized = Baseline(torch.clone, prepare=self.resampled)
            return {"measurement": resized, "back_propagation": prepared}
        if self.max_phase or self.hologram:  # Deconvolution is no baseline for these.
            return {"measurement": prepared}
        baselines = super().baselines(optics)
        if isinstance(optics, nn.Identity):  # With no blur to undo, the others still remove noise.
            del baselines["richardson_lucy"]
        return baselines

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        if not self.hologram and not isinstance(optics, nn.Identity):
            return super().draw(path, examples, optics)
        figure = new_figure(len(examples), len(examples[0].panels))
        draw_tiles(figure, list(map(self._cropped, examples)))
        return save(figure, path)


class _Binned(nn.Module):
    """Optics followed by the mean over a binned pixel, on the pixels of the truth."""

    def __init__(self, optics: Any, binning: int, dims: int) -> None:
        super().__init__()
        self.optics, self.dims = optics, dims
        self.boundary: Any = getattr(optics, "boundary", "reflect")
        cover = ((binning + 1) / 2 - torch.arange(-(binning // 2), binning // 2 + 1).abs()).clamp(max=1)
        self.pixel = torch.outer(cover, cover) / binning**2

    def forward(self, scene: Tensor) -> Tensor:
        scene = F.convolve(scene, self.pixel.to(scene), boundary=self.boundary)
        return F.convolve(scene, psf_of(self.optics, scene), self.dims, self.boundary)
