"""An adaptive-optics loop behind a pyramid sensor, whose reconstructor is learned."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchoptics import Grid, SamplingWarning
from torchoptics import functional as F
from torchoptics.adaptive import DeformableMirror, Pyramid, close_loop, interaction_matrix, reconstructor
from torchoptics.noise import Detector
from torchoptics.pupils import Circle

from ..errors import UserError, whole_number
from ..figures.comparison import Example, new_figure, save, title
from ..seeds import derive_generator
from .task import Baseline, Task

PUPIL_SHARE = 15 / 16  # Of the grid's width.
LIT = 0.3  # The share of a camera pixel that the pupil must cover for its slopes to count.
GAINS = [round(2 ** (n / 4), 2) for n in range(-8, 9)]


class PyramidSystem(nn.Module):
    """A round telescope, a deformable mirror, a pyramid sensor and its camera.

    Commands are in radians here, and have `size` values. `wavelength` is in metres, `modulation` in `λ/D`,
    `photons` are those of one frame, and `delay` is in frames.

    >>> system = PyramidSystem(Grid(16, 0.1), actuators=4)
    >>> tilt = torch.linspace(0, 1, 16).expand(1, 12, 16, 16)
    >>> residual = system(tilt, system.linear(3e-3, gain=0.4)).std(-1)
    >>> bool(residual[0, -1] < 0.3 * residual[0, 0])
    True
    """

    pupil: Tensor
    inside: Tensor
    lit: Tensor
    flat: Tensor
    matrix: Tensor
    projection: Tensor
    prior: Tensor

    def __init__(
        self,
        grid: Grid,
        *,
        wavelength: float = 750e-9,
        actuators: int = 9,
        modulation: float = 0.0,
        binning: int = 2,
        photons: float = 1e5,
        read_noise: float = 1.0,
        delay: int = 2,
        leak: float = 0.01,
    ) -> None:
        super().__init__()
        diameter = PUPIL_SHARE * min(grid.extent)
        self.grid, self.radian = grid, wavelength / (2 * math.pi)
        self.delay, self.leak = whole_number("delay", delay), leak
        self.mirror = DeformableMirror(grid, wavelength, actuators=actuators, coupling=0.3, diameter=diameter)
        self.sensor = Pyramid(grid, modulation, diameter=diameter, binning=binning)
        pupil = Circle(diameter / 2).coverage(grid)
        flat, inside = self.sensor(pupil), (pupil.flatten() > 0.5).nonzero()[:, 0]
        self.camera = Detector(photons / float(flat.sum()), read_noise=read_noise)
        self.register_buffer("lit", (nn.functional.avg_pool2d(pupil[None], binning) > LIT).float(), False)
        matrix = interaction_matrix(self.mirror, lambda u: self.slopes(self.sensor(u)), pupil) * self.radian
        shapes = self.mirror.wavefront(commands=torch.eye(self.mirror.size) * self.radian).flatten(1)[
            :, inside
        ]
        projection = reconstructor((shapes - shapes.mean(1, keepdim=True)).T / self.radian, 1e-3)
        # Kolmogorov's structure function, less its piston, gives the covariance of the best commands.
        places = torch.stack(torch.broadcast_tensors(*grid.coordinates()), -1).flatten(0, 1)[inside]
        prior = -projection.double() @ torch.cdist(places, places) ** (5 / 3) @ projection.double().T
        kept = {"pupil": pupil, "inside": inside, "flat": flat, "matrix": matrix, "projection": projection}
        for name, value in (kept | {"prior": prior}).items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, phases: Tensor, estimate: Callable[[Tensor], Tensor]) -> Tensor:
        """The residual phase (B, T, points) within the pupil, less its piston, from films (B, T, H, W).

        `estimate` turns the camera's frames (B, h, w) into the changes (B, size) to take off the commands.
        """
        generator = None if self.training else derive_generator("camera", device=phases.device)

        def sensed(field: Tensor) -> Tensor:
            return estimate(self.camera(self.sensor(field), generator=generator)) * self.radian

        fields = F.phasor(phases / (2 * math.pi), phases.dtype, self.pupil)
        commands = close_loop(fields, self.mirror, sensed, gain=1.0, delay=self.delay, leak=self.leak)
        residual = (phases + self.mirror.wavefront(commands=commands) / self.radian).flatten(-2)[
            ..., self.inside
        ]
        return residual - residual.mean(-1, keepdim=True)

    def linear(self, regularization: float, gain: float, prior: bool = True) -> Callable[[Tensor], Tensor]:
        """An `estimate` from the `slopes`, with or without the `prior` of turbulence."""
        inverse = gain * reconstructor(self.matrix, regularization, prior=self.prior if prior else None)
        reference = self.slopes(self.flat)
        return lambda frames: (self.slopes(frames) - reference) @ inverse.T

    def slopes(self, frames: Tensor) -> Tensor:
        """The pyramid's signals within the pupil, as a list. Those outside it are far less linear."""
        return (self.sensor.slopes(frames) * self.lit).flatten(-3)

    def best_fit(self, phase: Tensor) -> Tensor:
        """The part of a phase (..., H, W) that the mirror can take out."""
        commands = phase.flatten(-2)[..., self.inside] @ self.projection.T
        return self.mirror.wavefront(commands=commands * self.radian) / self.radian


class ClosedLoop(Task):
    """Keep the wavefront flat while turbulence blows past. The estimate is the residual, and its truth zero.

    Held-out loops start from a flat mirror, and their second half is scored: by the mean Strehl ratio, and
    by the RMS phase in radians. Training films are short, so most begin with the loop already closed.

    >>> ClosedLoop().score(torch.zeros(1, 4, 9), torch.zeros(1, 4, 9))
    {'strehl': 1.0, 'rms': 0.0}
    """

    objective = "strehl"
    cannot_reconstruct = "its network steers a mirror in a closed loop"

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        if not isinstance(optics, PyramidSystem) or clean.ndim != 4:
            raise UserError("this task needs a PyramidSystem and films of phase. Use experiment=pyramid.")
        if optics.training:
            left = torch.rand(len(clean), 1, 1, 1, generator=generator, device=clean.device) ** 3
            clean = clean - (1 - left) * optics.best_fit(clean[:, :1])
        return clean, clean.new_zeros(*clean.shape[:2], len(optics.inside))

    def loss_on(
        self, network: Any, phases: Tensor, truth: Tensor, optics: Any, loss: Any, generator: Any
    ) -> Tensor:
        """Each frame is scaled, so that the wide errors of a loop that is closing do not drown the rest."""
        residual = network(phases)
        return loss(residual * residual.detach().std(-1, keepdim=True).rsqrt(), truth)

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        system = copy.deepcopy(optics)

        def linear(phases: Tensor, **settings: Any) -> Tensor:
            with warnings.catch_warnings(action="ignore", category=SamplingWarning):  # A high gain diverges.
                return system(phases, system.linear(**settings))

        strengths = {True: (3e-4, 3e-3, 3e-2), False: (1e-2, 1e-1)}
        ladders = [
            [{"prior": prior, "regularization": strength, "gain": gain} for gain in GAINS]
            for prior in strengths
            for strength in strengths[prior]
        ]
        return {
            "linear": Baseline(linear, ladders),
            "mirror_limit": Baseline(lambda phases: _fitting_error(phases, optics)),
        }

    def score(self, estimate: Tensor, truth: Tensor) -> dict[str, float]:
        settled = estimate[:, estimate.shape[1] // 2 :]
        return {"strehl": float(_strehl(settled).mean()), "rms": float(settled.square().mean().sqrt())}

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        methods = [name for name in examples[0].panels if name != "truth"]
        figure = new_figure(1.15 * len(examples), len(methods) + 2)
        grid = figure.subplots(
            len(examples), len(methods) + 1, squeeze=False, width_ratios=[2] + [1] * len(methods)
        )
        for (curves, *pictures), example in zip(grid, examples, strict=True):
            for axes, name in zip(pictures, methods, strict=True):
                residual = example.panels[name]
                curves.plot(_strehl(residual).tolist(), label=title(name))
                phase = residual.new_zeros(len(residual), optics.pupil.numel())
                phase[:, optics.inside] = residual
                field = optics.pupil * torch.exp(1j * phase.unflatten(-1, optics.grid.shape))
                psf = (
                    F.psf_from_pupil(field[len(field) // 2 :], 48).mean(0)
                    / F.psf_from_pupil(optics.pupil).max()
                )
                picture = axes.imshow(psf.log10().cpu().numpy(), cmap="inferno", vmin=-3.5, vmax=0)
                axes.set_title(
                    f"{title(name)}\nStrehl {example.scores[name]['strehl']:.3f} over the set", fontsize=10
                )
                axes.set_axis_off()
            figure.colorbar(picture, ax=pictures[-1], label="log₁₀ of the star's long exposure", shrink=0.8)
            curves.set(
                xlabel="Frame", ylabel="Strehl ratio", ylim=(0, 1), title=f"One film of {example.name}"
            )
        grid[0, 0].legend(loc="lower right")
        save(figure, path)


def _strehl(residual: Tensor) -> Tensor:
    return residual.cos().mean(-1) ** 2 + residual.sin().mean(-1) ** 2


def _fitting_error(phases: Tensor, optics: Any) -> Tensor:
    """What is left if the mirror knows the phase at once."""
    residual = (phases - optics.best_fit(phases)).flatten(-2)[..., optics.inside]
    return residual - residual.mean(-1, keepdim=True)
