"""Learned phase retrieval: a transparent specimen from one in-line hologram."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchoptics.functional import abs2
from torchoptics.inverse import gerchberg_saxton, minimize
from torchoptics.propagation import AngularSpectrum

from ..errors import UserError, positive_number, whole_number
from ..figures.comparison import Example, draw_tiles, new_figure, save
from .deconvolution import Deconvolution
from .task import Baseline

# The specimen thins to nothing over this many pixels.
TAPER = 4
MAX_BOOST = 10
BASELINE_ITERATIONS = 200
# A baseline is scored on whatever it finds, however badly that explains the data.
LENIENT: Any = {"max_misfit": math.inf, "strict": False, "saturation": math.inf}


def specimen_phase(picture: Tensor, margin: int) -> Tensor:
    """The specimen that shows `picture`, tapered and within its clear margin."""
    rows, columns = (_taper(count, picture) for count in picture.shape[-2:])
    return functional.pad(picture * rows[:, None] * columns, (margin,) * 4)


def sensor_field(picture: Tensor, optics: Any, margin: int) -> Tensor:
    """The field on the sensor."""
    return optics(torch.exp(1j * specimen_phase(picture, margin)))


class Holography(Deconvolution):
    """Recover a phase from 0 to `max_phase` radians, with a clear `margin` of pixels that every method knows.

    Scores leave the margin out. PSNR is against a peak of `max_phase`, and `rms` is in radians. The
    hologram of a phase `φ` is `abs(optics(exp(iφ)))²`, so the clear field is 1.

    >>> Holography().level(torch.tensor([[90.0, 110.0]]))
    100.0
    """

    by_psf, gives, tiled = False, "phase", False

    def __init__(self, *, max_phase: float = 1.0, margin: int = 8) -> None:
        super().__init__(border=whole_number("margin", margin))
        self.max_phase = positive_number("max_phase", max_phase)

    def level(self, data: Tensor) -> float:
        """A transparent specimen only moves light, so the mean is that of the clear field."""
        return float(data.mean())

    def apply(self, model: Any, measurement: Tensor) -> Tensor:
        if min(measurement.shape[-2:]) <= 2 * self.border:
            raise UserError(f"the hologram must be wider than its two clear margins of {self.border} pixels.")
        return model(measurement)

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        if not isinstance(optics, AngularSpectrum) or optics.boundary == "zero":
            raise UserError(
                'a hologram needs an AngularSpectrum with boundary "edge" or "periodic". Use optics=hologram.'
            )
        if clean.shape[1] != 1:
            raise UserError(f"a phase is gray, and the images have {clean.shape[1]} channels. Use data=gray.")
        picture = self._interior(clean) * self.max_phase
        return abs2(sensor_field(picture, optics, self.border)), specimen_phase(picture, self.border)

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        margin = self.border
        # Projections need a unitary step, which only periodic edges give.
        unitary = AngularSpectrum(
            optics.grid, _wavelength(optics), float(optics.distance), boundary="periodic"
        )

        def phase_of(field: Tensor) -> Tensor:
            clear = field.sum((-2, -1), keepdim=True) - self._interior(field).sum((-2, -1), keepdim=True)
            middle = self.max_phase / 2
            return (field * clear.conj() * complex(math.cos(middle), -math.sin(middle))).angle() + middle

        def project(hologram: Tensor) -> Tensor:
            one = torch.ones_like(hologram)
            found = gerchberg_saxton(unitary, hologram, one, initial=one, **LENIENT)
            return phase_of(found.estimate)

        def regularised(hologram: Tensor, weight: float) -> Tensor:
            return specimen_phase(descend(hologram, optics, margin, weight, BASELINE_ITERATIONS), margin)

        return {
            "gerchberg_saxton": Baseline(project),
            "total_variation": Baseline(
                regularised, [[{"weight": 0.09 / 1.5**power} for power in range(22)]]
            ),
        }

    def score(self, estimate: Tensor, truth: Tensor) -> dict[str, float]:
        scores = super().score(estimate, truth)
        return scores | {"rms": self.max_phase * 10 ** (-scores["psnr"] / 20)}

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        rows = []
        for example in examples:
            phases = {name: phase / self.max_phase for name, phase in example.panels.items()}
            hologram = example.measurement / example.measurement.max()
            rows.append(example._replace(panels={"hologram": hologram} | phases))
        figure = new_figure(len(rows), len(rows[0].panels))
        draw_tiles(figure, rows)
        figure.suptitle(f"Phase, from 0 (black) to {self.max_phase:g} rad (white)", fontsize=10)
        save(figure, path)

    def _scored(self, estimate: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return super()._scored(estimate / self.max_phase, truth / self.max_phase)


@torch.no_grad()
def descend(hologram: Tensor, optics: Any, margin: int, weight: float, iterations: int) -> Tensor:
    """Approach the picture of least amplitude loss plus `weight` times its total variation.

    The unknown has each sine mode scaled by its contrast `π λ z f²`, so that broad features keep up.
    """
    start = torch.zeros_like(hologram[..., margin:-margin, margin:-margin])
    squares, sines = [], []
    for count, step in zip(start.shape[-2:], optics.grid.spacing, strict=True):
        index = torch.arange(1, count + 1, dtype=torch.float64, device=start.device)
        sines.append(
            (torch.sin(math.pi / (count + 1) * index[:, None] * index) * math.sqrt(2 / (count + 1))).to(start)
        )
        squares.append((index / (2 * (count + 1) * step)) ** 2)
    area = _wavelength(optics) * abs(float(optics.distance))
    contrast = (math.pi * area * (squares[0][:, None] + squares[1])).clamp(1 / MAX_BOOST, 1).to(start)

    def picture(scaled: Tensor) -> Tensor:
        return sines[0] @ (sines[0] @ scaled @ sines[1] / contrast) @ sines[1]

    def objective(scaled: Tensor) -> Tensor:
        guess = picture(scaled)
        misfit = (sensor_field(guess, optics, margin).abs() - amplitude).square().mean((1, 2, 3))
        return misfit + weight * _variation(guess)

    amplitude, reach = hologram.clamp(min=0).sqrt(), 0.1 * math.sqrt(start[0].numel())
    with torch.autocast(start.device.type, enabled=False):
        return picture(*minimize(objective, [start], iterations=iterations, first_step=reach).unknowns)


def _variation(image: Tensor, smoothing: float = 1e-2) -> Tensor:
    """The mean length of the gradient of each image, rounded off below `smoothing`."""
    down = torch.diff(image, dim=-2, append=image[..., -1:, :])
    across = torch.diff(image, dim=-1, append=image[..., -1:])
    return ((down**2 + across**2 + smoothing**2).sqrt() - smoothing).mean((1, 2, 3))


def _wavelength(optics: Any) -> float:
    """Within the medium."""
    return float(optics.wavelength) / float(optics.medium_index)


def _taper(count: int, like: Tensor) -> Tensor:
    place = torch.arange(count, dtype=like.dtype, device=like.device) + 0.5
    return torch.sin(math.pi / 2 * (torch.minimum(place, count - place) / TAPER).clamp(max=1)) ** 2
