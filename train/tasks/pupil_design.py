"""A phase mask that is trained on the Cramér-Rao bound of one emitter's place."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchoptics import Grid
from torchoptics.design import cramer_rao
from torchoptics.focus import FocusPSF
from torchoptics.inverse import minimize
from torchoptics.pupils import Pupil

from ..errors import UserError, positive_number
from ..figures.comparison import Example, draw_phase, new_figure, save
from ..seeds import derive_generator
from .task import Baseline, Task

NANOMETRE = 1e-9
FIT_UNIT = 100e-9  # A fit moves the emitter in steps of about this size.
ASTIGMATISM = [{"astigmatism_nm": round(10 * 2 ** (n / 2))} for n in range(9)]


class PupilDesign(Task):
    """Shape the pupil of a `FocusPSF` so that an emitter's image fixes its z, y and x as well as it can.

    There is no network to train. The estimate is the Cramér-Rao bound of each coordinate in nanometres, with
    the photons and the background unknown too, and its truth is zero. The baseline is pure astigmatism of
    the strength that is best for z. A bound is blind to two depths that look alike, so both pupils are also
    scored by the errors of maximum-likelihood fits to Poisson counts.

    Args:
        photons: From one emitter, in the image of the clear pupil in focus.
        background: Photons in each pixel.
        depth: The range of z, in metres, that a fit searches and the figure shows.

    >>> PupilDesign().score(torch.tensor([[30.0, 10.0, 10.0]]), torch.zeros(1, 3))
    {'z_nm': 30.0, 'xy_nm': 10.0, 'worst_z_nm': 30.0}
    """

    objective = "z_nm"
    cannot_reconstruct = "it designs a pupil, and has no network"

    def __init__(self, *, photons: float = 2000.0, background: float = 10.0, depth: float = 3e-6) -> None:
        self.photons, self.depth = positive_number("photons", photons), positive_number("depth", depth)
        self.background = positive_number("background", background)
        self._astigmatism = math.nan

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        if not isinstance(optics, FocusPSF) or clean.shape[1:] != (3,):
            raise UserError("this task needs a FocusPSF and rows of (z, y, x). Use experiment=pupil_design.")
        return clean, torch.zeros_like(clean)

    def prepare(self, measurement: Tensor, optics: Any) -> Tensor:
        points = torch.nn.functional.pad(measurement / FIT_UNIT, (0, 2))
        bound = cramer_rao(self._model(optics), points, nuisance=[3, 4], vectorized=True, strict=False)
        return bound * (FIT_UNIT / NANOMETRE)

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        def through(method: Callable[[Tensor, Any], Tensor], places: Tensor, astigmatism_nm: float) -> Tensor:
            return method(places, _astigmatic(optics, astigmatism_nm))

        def bound(places: Tensor, astigmatism_nm: float) -> Tensor:
            self._astigmatism = astigmatism_nm  # The last call, which the figure shows, has the tuned value.
            return through(self.prepare, places, astigmatism_nm)

        return {
            "astigmatic": Baseline(bound, [ASTIGMATISM]),
            "astigmatic_fit": Baseline(partial(through, self._fit_errors), [ASTIGMATISM]),
        }

    def hybrids(
        self, optics: Any, network: Callable[[Tensor], Tensor]
    ) -> dict[str, Callable[[Tensor], Tensor]]:
        return {"network_fit": partial(self._fit_errors, optics=optics)}

    def merit(self, estimate: Tensor, truth: Tensor) -> float:
        return -self.score(estimate, truth)["z_nm"]

    def score(self, estimate: Tensor, truth: Tensor) -> dict[str, float]:
        return {
            "z_nm": float(estimate[:, 0].square().mean().sqrt()),
            "xy_nm": float(estimate[:, 1:].square().mean().sqrt()),
            "worst_z_nm": float(estimate[:, 0].abs().max()),
        }

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        z = torch.linspace(-self.depth / 2, self.depth / 2, 41, device=examples[0].measurement.device)
        places = torch.nn.functional.pad(z[:, None], (0, 2))
        figure = new_figure(2.4, 5)
        rows: Any = figure.subfigures(3, 1, height_ratios=[1, 1, 1.5])
        axial, lateral = rows[2].subplots(1, 2)
        pupils = {"Astigmatic": _astigmatic(optics, self._astigmatism), "Trained": optics}
        grid = Grid(128, 2 / 128)
        disc = torch.hypot(*grid.coordinates()) < 1
        for row, (name, each) in zip(rows, pupils.items(), strict=False):
            first, *others = row.subplots(1, 6)
            waves = each.pupil.wavefront(grid, 1.0).cpu() / float(each.wavelength)
            draw_phase(first, waves.where(disc, math.nan), float(waves.abs().max()), name, "waves")
            for axes, place in zip(others, places[::10], strict=True):
                axes.imshow(each(position=place).cpu().numpy(), cmap="gray")
                axes.set_title(f"z = {place[0] * 1e6:+.2f} µm", fontsize=10)
                axes.set_axis_off()
            microns, bound = (z * 1e6).tolist(), self.prepare(places, each)
            axial.plot(microns, bound[:, 0].tolist(), label=name)
            lateral.plot(microns, bound[:, 1:].square().mean(1).sqrt().tolist())
        axial.set(xlabel="z (µm)", ylabel="Bound on z (nm)", ylim=(0, None))
        lateral.set(xlabel="z (µm)", ylabel="Bound on y and x (nm)", ylim=(0, None))
        axial.legend()
        save(figure, path)

    def _model(self, optics: Any) -> Callable[[Tensor], Tensor]:
        """Expected counts from rows of z, y and x in `FIT_UNIT`, and the logarithms of the two levels."""
        with torch.no_grad():
            scale = self.photons / optics(pupil=None).sum().float()

        def counts(points: Tensor) -> Tensor:
            photons, background = points[..., 3:, None, None].exp().unbind(-3)
            return (
                photons * scale * optics(position=points[..., :3] * FIT_UNIT) + background * self.background
            )

        return counts

    def _fit_errors(self, places: Tensor, optics: Any) -> Tensor:
        """How far off, in nanometres, are fits that start from the likeliest of many depths on the axis."""
        counts, truth = self._model(optics), torch.nn.functional.pad(places / FIT_UNIT, (0, 2))
        generator = derive_generator("counts", *places[0].tolist(), device=places.device)
        measured = torch.poisson(counts(truth), generator)

        def deviance(mean: Tensor) -> Tensor:
            return (mean - measured - measured * (mean / measured.clamp(min=1)).log()).sum((-2, -1))

        starts = places.new_zeros(25, 5)
        starts[:, 0] = torch.linspace(-0.5, 0.5, 25) * self.depth / FIT_UNIT
        start = starts[deviance(counts(starts).unsqueeze(1)).argmin(0)]
        (found,) = minimize(
            lambda points: deviance(counts(points)), start, iterations=25, first_step=0.1
        ).unknowns
        return (found - truth)[:, :3] * (FIT_UNIT / NANOMETRE)


def _astigmatic(optics: Any, nanometres: float) -> Any:
    other = copy.deepcopy(optics)
    other.pupil = Pupil({6: nanometres * NANOMETRE})
    return other
