"""The 3-D places of single molecules, from crowded frames."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import UserError, positive_number
from ..figures.comparison import Example, new_figure, save, title
from ..methods.spot_fit import MICROMETRE, SpotModel
from .task import Baseline, Task

COLUMNS = 9
"""Of a list of emitters: the chance of one; its z, y, x and photons; and the deviations of those four."""
_PLACE = slice(1, 5)
_MOST_FITTED = 32


class Localisation(Task):
    r"""List the emitters of each frame: their depth in µm, their row and column in pixels, and their photons.

    An estimate and a true emitter match if they lie within `lateral` and `axial` of each other, one to one.
    The Jaccard index is $\text{matched} / (\text{matched} + \text{missed} + \text{false})$. `rms_xy` and
    `rms_z` are the RMS errors of the matched ones along one axis, in metres, and `bound_xy` and `bound_z`
    the RMS of their Cramér-Rao bounds, each as if alone in the frame.

    Args:
        lateral: In pixels.
        axial: In metres.
        depth: The least and greatest depth of an emitter, in metres.
        read_noise: RMS photons, for the fit and the bound.
        excess: The shot variance over that of the photons: 2 for an EMCCD.

    >>> Localisation().objective
    'jaccard'
    """

    objective = "jaccard"
    cannot_reconstruct = "its network gives a list of emitters, not an image; call load_model(...) on frames"

    def __init__(
        self,
        *,
        lateral: float = 2.5,
        axial: float = 500e-9,
        depth: Sequence[float] = (-500e-9, 500e-9),
        read_noise: float = 0.0,
        excess: float = 1.0,
    ) -> None:
        self.lateral, self.axial = positive_number("lateral", lateral), positive_number("axial", axial)
        self.depth, self.read_noise = (depth[0], depth[1]), read_noise
        self.excess = positive_number("excess", excess)
        self._seen: tuple[Any, tuple[int, int]] | None = None
        self._model: tuple[Any, SpotModel] | None = None

    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Take apart what `EmitterFrames` packed. The truth has the background in place of deviations."""
        if clean.ndim != 4 or clean.shape[1] < 2:
            raise UserError("this task needs frames with the labels of their emitters. Use data=emitters.")
        self._seen = optics, (clean.shape[-2], clean.shape[-1])
        rows = clean[:, -1].reshape(len(clean), -1, 4)
        emitters, background = pad(rows[:, :-1], (0, 0, 0, 1)), rows[:, -1:, :1].expand(rows.shape)
        return clean[:, :-1], torch.cat([emitters[..., 3:] > 0, emitters, background], -1)

    def loss_on(self, network: Callable[[Tensor], Tensor], frames: Tensor, truth: Tensor, *_: Any) -> Tensor:
        """How unlikely the true emitters are, if each candidate is a Gaussian part of a Poisson process."""
        estimate, truth = network(frames).float(), truth[:, : max(1, int(truth[..., 0].sum(1).max()))]
        chance, mean, deviation = estimate[..., 0], estimate[..., _PLACE], estimate[..., 5:]
        scores = (truth[:, :, None, _PLACE] - mean[:, None]) / deviation[:, None]
        heights = chance.clamp(min=1e-12).log() - deviation.log().sum(-1)
        density = (heights[:, None] - scores.square().sum(-1) / 2).logsumexp(-1)
        return (chance.sum() - (density * truth[..., 0]).sum()) / truth[..., 0].sum().clamp(min=1)

    def baselines(self, optics: Any) -> dict[str, Baseline]:
        def bright(found: Tensor, least_photons: float) -> Tensor:
            return found * (found[..., 4:5] >= least_photons)

        ladder = [{"least_photons": round(2 ** (power / 2))} for power in range(6, 25)]
        return {"poisson_fit": Baseline(bright, [ladder], self._fit)}

    def merit(self, estimate: Tensor, truth: Tensor) -> float:
        return self._matched(estimate.cpu(), truth.cpu())[0]

    def score(self, estimate: Tensor, truth: Tensor) -> dict[str, float]:
        jaccard, found, true = self._matched(estimate.cpu(), truth.cpu())
        model = self._spots()
        metres = torch.tensor([MICROMETRE, *model.spacing])
        reach = torch.tensor([self.axial / MICROMETRE, self.lateral, self.lateral])
        errors = bounds = reach[None]  # Without a match there is only the tolerance to report.
        if len(true):
            emitters = true[:, _PLACE] / torch.tensor([1, 1, 1, self.excess])
            errors, bounds = (
                (found - true)[:, 1:4],
                model.bounds(emitters, true[:, 5] / self.excess).minimum(reach),
            )
        (z, *across), (least_z, *least_across) = (
            (x * metres).square().mean(0).tolist() for x in (errors, bounds)
        )
        return {
            "jaccard": jaccard,
            "rms_xy": math.sqrt(sum(across) / 2),
            "bound_xy": math.sqrt(sum(least_across) / 2),
            "rms_z": math.sqrt(z),
            "bound_z": math.sqrt(least_z),
        }

    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        methods = [name for name in examples[0].panels if name != "truth"]
        figure = new_figure(len(examples), len(methods) + 0.6)
        panels = figure.subplots(
            len(examples), len(methods), squeeze=False, subplot_kw={"xticks": [], "yticks": []}
        )
        style = {"cmap": "cool", "vmin": self.depth[0] / MICROMETRE, "vmax": self.depth[1] / MICROMETRE}
        for row, example in zip(panels, examples, strict=True):
            for axes, method in zip(row, methods, strict=True):
                axes.imshow(example.measurement.sum(0).cpu().numpy(), cmap="gray")
                for name, marker, size in (("truth", "$\u25ef$", 150), (method, "+", 40)):
                    z, y, x, _ = _listed(example.panels[name].cpu())[:, _PLACE].T
                    marks = axes.scatter(x, y, size, z, marker=marker, linewidths=1, **style)
                axes.set_title(
                    f"{title(method)}\nJaccard {example.scores[method]['jaccard']:.2f}", fontsize=10
                )
        figure.colorbar(marks, ax=panels, label="depth (µm) of true (○) and found (+) emitters", aspect=40)
        save(figure, path)

    def _spots(self) -> SpotModel:
        """The model of the optics through which the last frames came."""
        assert self._seen is not None
        optics, shape = self._seen
        if self._model is None or self._model[0] is not optics:
            with torch.no_grad():
                self._model = optics, SpotModel(optics, shape, self.depth, self.read_noise / self.excess)
        return self._model[1]

    def _fit(self, frames: Tensor) -> Tensor:
        model, rows = self._spots(), math.prod(frames.shape[-2:]) // 4
        found, unit = torch.zeros(len(frames), rows, COLUMNS), torch.tensor([1, 1, 1, self.excess])
        for index, frame in enumerate(frames.cpu() / self.excess):
            emitters = model.find(frame, min(_MOST_FITTED, rows))
            margins = torch.cat([emitters[:, 1:3], torch.tensor(model.shape) - 1 - emitters[:, 1:3]], 1)
            emitters = emitters[margins.amin(1) > -1]  # The others explain light from beyond the frame.
            found[index, : len(emitters), 0], found[index, : len(emitters), _PLACE] = 1, emitters * unit
        return found.to(frames.device)

    def _matched(self, estimate: Tensor, truth: Tensor) -> tuple[float, Tensor, Tensor]:
        """The Jaccard index, and the rows of the estimates and the true emitters that match."""
        from scipy.optimize import linear_sum_assignment

        pairs, total = [], 0
        for found, true in zip(map(_listed, estimate), map(_listed, truth), strict=True):
            gap = found[:, None, 1:4] - true[:, 1:4]
            across, along = (
                gap[..., 1:].norm(dim=-1) / self.lateral,
                gap[..., 0].abs() * MICROMETRE / self.axial,
            )
            near = (across <= 1) & (along <= 1)
            i, j = map(torch.from_numpy, linear_sum_assignment(torch.hypot(across, along).where(near, 1e6)))
            pairs.append(torch.stack([found[i], true[j]])[:, near[i, j]])
            total += len(found) + len(true)
        found, true = torch.cat(pairs, 1)
        return len(true) / max(total - len(true), 1), found, true


def _listed(rows: Tensor) -> Tensor:
    return rows[rows[:, 0] > 0.5]
