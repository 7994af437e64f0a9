"""What the solvers return, and how they fail."""

from dataclasses import dataclass

from torch import Tensor

from ..pupils.pupil import Pupil


@dataclass(frozen=True)
class Result:
    """The outcome of a solver. `...` stands for the batch of independent problems.

    Attributes:
        estimate: What was sought.
        fit: The data that the estimate predicts.
        residuals: (..., iterations). The root of the solver's objective, relative to the data.
        misfit: (...). The RMS of `fit − data` over that of the data's contrast, with white noise left out.
        converged: (...). Whether the residual stopped falling, at a fit that passed every check.
    """

    estimate: Tensor
    fit: Tensor
    residuals: Tensor
    misfit: Tensor
    converged: Tensor


@dataclass(frozen=True)
class WavefrontResult(Result):
    """A result with a pupil.

    Attributes:
        zernike: (..., J) metres for Noll 1 to J. Piston and tilt are zero.
        pupil: The whole pupil, to give to an instrument.
    """

    zernike: Tensor
    pupil: Pupil


@dataclass(frozen=True)
class PupilResult(WavefrontResult):
    """A result for which `fit = brightness · psf + background`, with the point at `centre`.

    Attributes:
        centre: (..., 2), as (y, x) in the grid's coordinates.
        brightness: (...). The light of the point in one unbounded plane, in the data's units.
        background: (...). For each pixel, with any camera offset.
        blur: (...). The standard deviation, in metres, of the Gaussian by which `psf` is blurred.
        correlation: (..., Z). Of fit and data in each plane, over the fitted window.
        z_scale: (...). The factor on `defocus` that would fit best. It is a check, and is not in `fit`.
    """

    centre: Tensor
    brightness: Tensor
    background: Tensor
    blur: Tensor
    correlation: Tensor
    z_scale: Tensor


@dataclass(frozen=True)
class HologramResult(Result):
    """A result with the `distance` (...) from the object to the hologram, as given or found."""

    distance: Tensor


class RetrievalError(ValueError):
    """A solver diverged, or its model does not explain the data. `result`, if any, is for diagnosis only."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class RetrievalWarning(UserWarning):
    """Stands in for `RetrievalError` under `strict=False`."""
