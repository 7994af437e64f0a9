"""What an experiment asks of its network: the part of a run that differs from one experiment to the next."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..figures.comparison import Example


class Baseline(NamedTuple):
    """A classical method `solve(measurement, **settings)`, and the settings to choose among.

    Each of `ladders` is a series of settings along which the score rises to one peak and falls again.
    `solve` is given `prepare(measurement)`, a first stage that tuning runs only once.

    >>> import torch
    >>> clip = Baseline(torch.clamp, ladders=[[{"max": 1.0}, {"max": 2.0}]])
    >>> clip(torch.tensor([0.5, 3.0]), max=2.0).tolist()
    [0.5, 2.0]
    """

    solve: Callable[..., Tensor]
    ladders: Sequence[Sequence[dict[str, Any]]] = (({},),)
    prepare: Callable[[Tensor], Tensor] = torch.clone

    def __call__(self, measurement: Tensor, **settings: Any) -> Tensor:
        return self.solve(self.prepare(measurement), **settings)


class Task(ABC):
    """How a batch is measured, what the truth is, and how an estimate of it is scored.

    Subclass this and name it in `task._target_`; training, resuming and tuning then work unchanged.

    Attributes:
        objective: The score shown during training, and on which baselines are tuned.
        by_psf: Whether a PSF says all that a network needs of the optics. Samples with different optics
            then pass through the network together, and otherwise one by one.
        takes: What `reconstruct` reads from a file: an "image", a "volume", or "frames" as channels.
        gives: What `apply` returns: an "image", a "phase" in radians, or "zernike" coefficients in metres.
        tiled: Whether a file may be restored in tiles.
        in_electrons: Whether the network takes photo-electrons, rather than values up to 1.
        cannot_reconstruct: Why `reconstruct` must refuse the task's networks, if it must.

    >>> from torchoptics_train.tasks import Holography
    >>> Holography().takes, Holography().gives
    ('image', 'phase')
    """

    objective = "psnr"
    by_psf = False
    takes = "image"
    gives = "image"
    tiled = True
    in_electrons = False
    cannot_reconstruct: str | None = None

    def resampled(self, measurement: Tensor) -> Tensor:
        """A measurement on the pixels of the optics' grid."""
        return measurement

    def prepare(self, measurement: Tensor, optics: Any) -> Tensor:
        """What the network is shown of a measurement."""
        return self.resampled(measurement)

    def assumed(self, optics: Any) -> Any:
        """The optics that turn the truth into what `prepare` returns."""
        return optics

    def observed(self, estimate: Tensor, optics: Any) -> Tensor:
        """What of an estimate is compared with the truth."""
        return estimate

    def level(self, data: Tensor) -> float:
        """The value of a file, less its offset, that the network is to see as 1."""
        return float(data.max())

    def apply(self, model: Any, measurement: Tensor) -> Tensor:
        """The result that `reconstruct` writes, for a batch of one measurement in units of `level`."""
        return model(measurement)

    def hybrids(
        self, optics: Any, network: Callable[[Tensor], Tensor]
    ) -> dict[str, Callable[[Tensor], Tensor]]:
        """Further methods to score, which build on the trained `network`."""
        return {}

    def variants(self) -> dict[str, "Task"]:
        """Tasks that render the test images under other conditions, to score the same tuned methods on."""
        return {}

    def merit(self, estimate: Tensor, truth: Tensor) -> float:
        """What tuning maximises. Override it if the objective is an error, or to skip the other scores."""
        return self.score(estimate, truth)[self.objective]

    @abstractmethod
    def render(self, clean: Tensor, optics: Any, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """The light on the detector, and the truth, for a batch from the `data` section."""

    @abstractmethod
    def baselines(self, optics: Any) -> dict[str, Baseline]:
        """The methods that the network is compared with."""

    @abstractmethod
    def score(self, estimate: Tensor, truth: Tensor) -> dict[str, float]:
        """The scores of all the tiles of one image, taken together."""

    @abstractmethod
    def draw(self, path: Path, examples: Sequence[Example], optics: Any) -> None:
        """Write the run's figure."""
