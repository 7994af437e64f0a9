"""Zernike coefficients from a few dim images of one emitter under a high-NA objective."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchoptics import Grid, SamplingWarning
from torchoptics.focus import FocusPSF
from torchoptics.inverse import minimize
from torchoptics.pupils import zernike_basis

from ..errors import UserError, positive_number, whole_number
from ..figures.comparison import Example, draw_phase, new_figure, save, title
from ..seeds import derive_generator
from .task import Baseline, Task

TILTS = 2
# Each emitter's brightness and background are up to this factor above or below their nominal values.
LEVEL_RANGE = 1.5
# The spread of each mode among the further starts of a fit.
GUESS_WAVES = 0.05


def _wavelength(optics: Any) -> float:
    return float(optics.wavelength)


class Aberrations(Task):
    """Estimate Noll 2 to `modes`, in waves, from the planes (B, Z, H, W) of a `FocusPSF`.

    The tilts stand for the emitter's unknown place, and are not scored. `rms` is the mean over the emitters
    of the RMS wavefront error, and `median` its median. `background` is relative to the unaberrated peak.
    The classical fits add `prior` times the squared waves to half the Poisson deviance of the intensity, and
    the restarted one keeps the best of `starts`.

    >>> Aberrations(modes=4).score(torch.tensor([[9.0, 9.0, 0.5]]), torch.zeros(1, 3))
    {'rms': 0.5, 'median': 0.5}
    """

    objective = "rms"
    takes, gives, tiled = "frames", "zernike", False

    def __init__(
        self, *, modes: int = 11, background: float = 0.05, prior: float = 0.27, starts: int = 3
    ) -> None:
        self.modes, self.starts = whole_number("modes", modes, 4), whole_number("starts", starts)
        self.background, self.prior = (
            positive_number("background", background),
            positive_number("prior", prior),
        )

    def apply(self, model: Any, measurement: Tensor) -> Tensor:
        """Noll 2 to `modes` in metres: the network's answer for the brightest emitter, refined by a fit."""
        optics, levels = model.optics, measurement.new_zeros(1, 2)
        flat = self._images(measurement.new_zeros(1, self.modes - 1), levels, optics)
        if measurement.shape[1] != flat.shape[1] or min(measurement.shape[-2:]) < flat.shape[-1]:
            raise UserError(
                f"this network takes {flat.shape[1]} planes of at least {flat.shape[-1]} pixels a side, and "
                f"the file has shape {tuple(measurement.shape[1:])}."
            )
        images = _around_emitter(measurement, flat.shape[-1])
        waves = model(images)
        images = images * (self._images(waves, levels, optics).mean() / images.mean())
        return self._fit(images, optics, waves[None]) * _wavelength(optics)

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        if not isinstance(optics, FocusPSF) or optics.pupil is None or clean.shape[1:] != (self.modes - 1,):
            raise UserError(
                f"this task needs a FocusPSF with a pupil, and rows of {self.modes - 1} coefficients. Use "
                "optics=biplane and data=wavefronts."
            )
        waves = clean / _wavelength(optics)
        levels = 2 * torch.rand(len(clean), 2, generator=generator, device=clean.device) - 1
        return self._images(waves, levels, optics), waves

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        def from_guesses(images: Tensor, starts: int) -> Tensor:
            guesses = GUESS_WAVES * torch.randn(
                starts, 1, self.modes - 1, generator=derive_generator("starts")
            )
            guesses[0] = 0
            return self._fit(images, optics, guesses.to(images).expand(-1, len(images), -1))

        return {
            "no_correction": Baseline(lambda images: images.new_zeros(len(images), self.modes - 1)),
            "fit": Baseline(partial(from_guesses, starts=1)),
            "restarted_fit": Baseline(partial(from_guesses, starts=self.starts)),
        }

    def hybrids(
        self, optics: Any, network: Callable[[Tensor], Tensor]
    ) -> dict[str, Callable[[Tensor], Tensor]]:
        return {"network_then_fit": lambda images: self._fit(images, optics, network(images)[None])}

    def merit(self, estimate: Tensor, truth: Tensor) -> float:
        return -self.score(estimate, truth)["rms"]

    def score(self, estimate: Tensor, truth: Tensor) -> dict[str, float]:
        errors = (estimate - truth)[:, TILTS:].norm(dim=1)
        return {"rms": float(errors.mean()), "median": float(errors.quantile(0.5))}

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        basis = zernike_basis(Grid(128, 2 / 128), 1.0, self.modes)
        planes = len(examples[0].measurement)
        figure = new_figure(len(examples), planes + 4.3)
        for row, example in zip(
            figure.subplots(len(examples), planes + 4, squeeze=False), examples, strict=True
        ):
            images, truth = example.measurement.cpu(), example.panels["truth"]
            for index, (axes, image) in enumerate(zip(row, images, strict=False)):
                axes.imshow(image.numpy(), cmap="gray", vmin=0, vmax=float(images.max()))
                axes.set_title(f"Plane {index + 1}", fontsize=10)
                axes.set_axis_off()
            limit = 3 * float(truth[TILTS:].norm())
            for axes, method in zip(
                row[planes:], ("truth", "fit", "network", "network_then_fit"), strict=True
            ):
                waves = example.panels[method]
                error = "" if method == "truth" else f"\noff by {float((waves - truth)[TILTS:].norm()):.3f}"
                wavefront = torch.tensordot(waves[TILTS:].cpu().to(basis), basis[TILTS + 1 :], 1)
                unit = "waves" if method == "network_then_fit" else None
                draw_phase(
                    axes, wavefront.where(basis[0] > 0.5, math.nan), limit, title(method) + error, unit
                )
        save(figure, path)

    def _images(self, waves: Tensor, levels: Tensor, optics: Any) -> Tensor:
        psfs = optics(zernike=functional.pad(waves, (1, 0)) * _wavelength(optics))
        brightness, background = (LEVEL_RANGE**levels).T[..., None, None, None]
        return brightness * psfs.reshape(len(waves), -1, *psfs.shape[-2:]) + self.background * background

    def _fit(self, images: Tensor, optics: Any, guesses: Tensor) -> Tensor:
        """The most probable waves under the true model, from the best of `guesses` (tries, B, J)."""
        tries, count = guesses.shape[:2]
        measured, optics = images.clamp(min=0).repeat(tries, 1, 1, 1), copy.deepcopy(optics)

        def objective(radians: Tensor, levels: Tensor) -> Tensor:
            waves = radians / (2 * math.pi)
            model = self._images(waves, levels, optics)
            deviance = model - measured + torch.xlogy(measured, measured) - measured * model.log()
            return deviance.sum((1, 2, 3)) + self.prior * waves.square().sum(1)

        start = [2 * math.pi * guesses.flatten(0, 1), images.new_zeros(tries * count, 2)]
        with warnings.catch_warnings():  # A trial step may overshoot what the copy's sampling carries.
            warnings.simplefilter("ignore", SamplingWarning)
            found = minimize(objective, start).unknowns
            best = objective(*found).reshape(tries, count).argmin(0)
        return found[0].reshape(tries, count, -1)[best, torch.arange(count)] / (2 * math.pi)


def _around_emitter(images: Tensor, side: int) -> Tensor:
    """The window of `side` pixels whose middle third holds the most light."""
    reach = side // 6
    light = functional.avg_pool2d(images.sum(1), 2 * reach + 1, 1, reach)[0]
    for axis, middle in zip((-2, -1), divmod(int(light.argmax()), light.shape[-1]), strict=True):
        images = images.narrow(axis, min(max(middle - side // 2, 0), images.shape[axis] - side), side)
    return images
