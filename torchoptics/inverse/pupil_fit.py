"""Fitting the model of a point to its windows, over a flat batch."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .exposures import about_mean
from .least_squares import LeastSquares, State, pick
from .linear import PLANE
from .point_model import PointModel
from .run import Run
from .verdict import unexplained
from .windows import Windows

_POINT = "modes place depth light level"
_SPREAD = {"gain": 0.1, "offset": 0.1, "shift": 0.3, "fading": 1.0, "stretch": 0.5, "zoom": 0.3}
# A first fit that leaves this much of a flat image's error may be in a local minimum.
_SUSPECT, _RESTARTS = 0.12, 4


@dataclass(eq=False)
class PupilFit:
    """The fit of a `PointModel`, whose blurs named in `blurs` are free, to the `used` pixels of `windows`.

    Each point has a `place`, a `depth`, the logarithm of its `light` and a background `level`. Each of its
    images has a `gain`, an `offset` and a `shift` about those, which are fitted if `apart` names them.
    """

    model: PointModel
    windows: Windows
    used: Tensor
    blurs: str
    apart: str
    smoothness: float

    def __post_init__(self) -> None:
        self.root, optics = self.windows.root(self.windows.signal), self.model.optics
        self.shadow = optics.shadow(float(self.model.z.abs().min())) / max(optics.spacing)
        problems, points, planes = self.root.shape[:3]
        spread = _SPREAD | {"shift": max(_SPREAD["shift"], self.shadow / 5)}
        self.problem = LeastSquares(self.residuals, (problems,), spread, points * planes)

    def each(self, state: State, name: str) -> Tensor:
        """A value (B, N, Z, ...) for each image, about the mean of its point."""
        return about_mean(state[name].unflatten(1, self.root.shape[1:3]), 2)

    def predict(self, state: State) -> Tensor:
        psf = self.model(
            state, state["place"][:, :, None] + self.each(state, "shift"), about_mean(state["depth"])
        )
        gain, offset = (
            state[a][..., None] + self.each(state, b) for a, b in (("light", "gain"), ("level", "offset"))
        )
        return torch.addcmul(offset[..., None, None] * self.windows.floor, gain.exp()[..., None, None], psf)

    def residuals(self, state: State) -> list[Tensor]:
        left = (self.windows.root(self.predict(state)) - self.root) * self.used
        return [left.flatten(1, 2), *self.model.mask.roughness(state.get("mask"), self.smoothness / 100)]

    def score(self, state: State, tested: Tensor | bool = True) -> Tensor:
        """The error against that of a flat image."""
        error = self.windows.root(self.predict(state)) - self.root
        flat = self.root - self.root.mean(PLANE, keepdim=True)
        tested = tested.flatten(1, 2) if isinstance(tested, Tensor) else tested
        return unexplained(self.windows.data, error.flatten(1, 2), flat.flatten(1, 2), tested)

    def solve(self, run: Run, state: State, iterations: int | None = None, more: str = "") -> State:
        """Fit all that the state holds, and the unknowns named in `more`."""
        return self.problem.solve(
            run, state, f"{_POINT} {self.apart} {self.blurs} fading mask {more}", iterations
        )

    def first_guess(self, blurs: dict[str, float]) -> State:
        """The best of some guesses at each point's focus: as given, or towards its brightest planes."""
        windows, z = self.windows, self.model.z.flatten() / self.model.optics.width
        point = self.root.new_zeros(self.root.shape[:2])
        image = self.root.new_zeros(self.root.shape[:3]).flatten(1)
        # Far from focus a plane's centroid gives its place. Near it, aberrations would mislead.
        far = self.shadow > 8 and self.apart
        places = windows.centroids() if far else windows.peak[:, :, None].expand(-1, -1, len(z), -1)
        state = {name: torch.full_like(point[:, 0], value) for name, value in blurs.items()} | {
            "modes": point.new_zeros(len(point), len(self.model.basis)),
            "fading": point.new_zeros(len(point), 2),
            "place": places.mean(2),
            "shift": about_mean(places, 2).flatten(1, 2),
            **dict.fromkeys(("depth", "light", "level"), point),
            **dict.fromkeys(("gain", "offset"), image),
        }
        order = windows.values.amax(PLANE).argsort(-1, descending=True)
        guesses = [point, -z[order[..., 0]], -z[order[..., 1]], -z[order[..., 0]] / 2]
        errors = ((windows.root(self.model(state, places, each)) - self.root) * self.used for each in guesses)
        losses = [error.square().sum((2, 3, 4)) for error in errors]
        depth = pick([{"depth": each} for each in guesses], losses)["depth"]
        modes = depth.mean(1, keepdim=True) * self.model.refocus()
        return state | {"depth": about_mean(depth), "modes": modes}

    def rough(self, run: Run, start: State) -> State:
        """Fit the modes, and again from random wavefronts where the fit seems caught in a local minimum."""
        free = f"{_POINT} {self.blurs}" + (f" {self.apart}" if self.shadow > 8 else "")
        state = self.problem.solve(run, start, free, 40)
        poor = (self.score(state) > _SUSPECT).nonzero().flatten()
        if not len(poor):
            return state
        index = poor.repeat(_RESTARTS)
        again = replace(self, windows=self.windows.take(index), used=self.used[index])
        starts = _take(start, index)
        nudges = 0.25 * torch.randn(
            _RESTARTS, len(self.model.basis), generator=torch.Generator().manual_seed(0)
        )
        nudges[:, 12:] = 0
        starts["modes"] = starts["modes"] + nudges.repeat_interleave(len(poor), 0).to(self.root)
        tried = again.problem.solve(run.trial(), starts, free, 40)
        rivals = [_take(tried, each) for each in torch.arange(len(index)).chunk(_RESTARTS)]
        losses = [self.problem.loss(state)[poor], *again.problem.loss(tried).chunk(_RESTARTS)]
        best = pick([_take(state, poor), *rivals], losses)
        return {name: value.index_copy(0, poor, best[name]) for name, value in state.items()}

    def rescaled(self, run: Run, state: State, fresh: State) -> tuple[State, Tensor]:
        """The fit with the scales of distances and pixels set free, and the share of the loss it leaves."""
        scales = dict.fromkeys(("stretch", "zoom"), self.root.new_zeros(len(self.root)))
        freed = self.solve(run.trial(iterations=15), state | scales, more="stretch zoom")
        # The modes may have bent to wrong scales, and hold them.
        if (self.score(state) > _SUSPECT * 0.7).any():
            other = self.problem.solve(
                run.trial(iterations=40), fresh | scales, f"{_POINT} {self.blurs} stretch zoom"
            )
            other = {name: other.get(name, value * (name != "mask")) for name, value in freed.items()}
            other = self.solve(run.trial(iterations=15), other, more="stretch zoom")
            freed = pick([freed, other], [self.problem.loss(freed), self.problem.loss(other)])
        return freed, self.problem.loss(freed) / self.problem.loss(state)

    def deviations(self, state: State) -> Tensor:
        """The standard errors (B, J − 3) of the modes, in radians.

        They follow from how much the pull on each mode varies between tiles of the images. So they hold
        for any noise, and grow where the model is imperfect. A free mask is taken as known.
        """
        left = self.residuals(state)[0]

        def slope(name: str, column: int) -> Tensor:
            nudge = torch.zeros_like(state[name])
            leading = nudge.shape[: 2 if name in ("place", "light", "level") else 1]
            nudge.view(*leading, -1)[..., column] = 5e-3
            return ((self.residuals(state | {name: state[name] + nudge})[0] - left) / 5e-3).flatten(2)

        own = torch.stack([slope("place", 0), slope("place", 1), slope("light", 0), slope("level", 0)], -1)
        names = [name for name in ("modes", "fading", *self.blurs.split()) if name in state]
        shared = torch.stack([slope(name, i) for name in names for i in range(state[name][0].numel())], -1)
        own = torch.linalg.qr(own)[0]
        shared = shared - own @ (own.mT @ shared)
        normal = (shared.mT @ shared).sum(1).double()
        ridge = (
            1e-9 * normal.diagonal(0, 1, 2).amax(1)[:, None, None] * torch.eye(normal.shape[-1]).to(normal)
        )
        pulls = (shared * left.flatten(2)[..., None]).mT.unflatten(-1, left.shape[-2:])
        tiles = avg_pool2d(pulls.flatten(0, 1), 4, ceil_mode=True, divisor_override=1)
        pulls = tiles.unflatten(0, pulls.shape[:2])
        influence = torch.linalg.solve(normal + ridge, pulls.transpose(1, 2).flatten(2).double())
        return influence.norm(dim=-1)[:, : state["modes"].shape[1]].to(left)


def _take(state: State, index: Tensor) -> State:
    return {name: value[index] for name, value in state.items()}
