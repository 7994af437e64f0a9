"""What one call of any solver shares with the others: options, progress and the verdict."""

import importlib.util
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, TypedDict, TypeVar

import torch
from torch import Tensor

from ..core.inputs import as_real
from ..core.quantity import NON_NEGATIVE, count, number
from ..limits import warn
from .data import Data, checked, misfit, which
from .lbfgs import minimize
from .result import Result, RetrievalError, RetrievalWarning

R = TypeVar("R", bound=Result)
Verdict = tuple[Tensor, float, float]
"""A score on held-out pixels, the score above which to warn, and that above which to refuse."""

# The share of an extended image that may be clipped, and that of its usual light which a pixel needs.
_SPARE, _DIMMEST = 0.005, 0.05


class SolverOptions(TypedDict, total=False):
    """The keyword arguments of every iterative solver.

    Attributes:
        iterations: The most to take; in each stage, where a solver has several.
        tolerance: Stop once ten iterations lower the objective by less than this share.
        saturation: Pixels from this value up are left out. By default a few clipped pixels in an extended
            image are left out with a warning, and other clipped data are an error.
        dark: What the camera records without light, (H, W) or one for each image. It is subtracted.
        background: What it records without the object, likewise. Images of a lit field are divided by it,
            and it is subtracted from those of a point or a far field.
        max_misfit: If given, a larger `Result.misfit` is a failure, in place of the test on held-out pixels.
        strict: Whether a failure raises `RetrievalError`, or warns and leaves `converged` false.
        progress: True for a bar, or a function of the iteration's number and the residuals (...).

    >>> options: SolverOptions = {"iterations": 50, "strict": False}
    """

    iterations: int
    tolerance: float
    saturation: float | None
    dark: Tensor | None
    background: Tensor | None
    max_misfit: float
    strict: bool
    progress: bool | Callable[[int, Tensor], None]


class Run:
    """The options, history and findings of one call of a solver."""

    def __init__(
        self, name: str, options: SolverOptions, iterations: int = 200, tolerance: float = 1e-3
    ) -> None:
        if unknown := set(options) - set(SolverOptions.__annotations__):
            raise TypeError(f"{name} has no argument {min(unknown)!r}.")
        self.name, self.options = name, options
        self.iterations = count("iterations", options.get("iterations", iterations))
        self.tolerance = number("tolerance", options.get("tolerance", tolerance), NON_NEGATIVE)
        self.max_misfit, self.saturation = float(options.get("max_misfit", 0.25)), options.get("saturation")
        if not self.max_misfit > 0:
            raise ValueError(f"max_misfit must be above 0, got {self.max_misfit}.")
        self.strict, self.progress = options.get("strict", True), options.get("progress", False)
        self.flat: Tensor | float = 1.0
        self.lift: Tensor | float = 0.0
        self.notes: list[str] = []
        self.history: list[Tensor] = []
        self.failures: list[tuple[Tensor, str]] = []
        self.settled = torch.tensor(False)
        self.batch: tuple[int, ...] | None = None
        self._bar: Any = None

    def accept(
        self,
        measured: Any,
        shape: Sequence[int] | None,
        rank: int,
        dark_planes: bool = False,
        background: Literal["divide", "subtract", "keep"] = "divide",
    ) -> Data:
        """Check the measurement, and correct it by the dark frame and, as told, by the background."""
        spare = 0.0 if background == "subtract" else _SPARE
        data = checked(measured, shape, rank, self.saturation, dark_planes, spare)
        self.batch, dark, empty = data.batch, self._frame("dark", data), self.background(data)
        if self.saturation is None:
            clipped = f"leaves out {int((~data.valid).sum())} saturated pixels"
            self.note(~data.valid.reshape(*data.batch, -1).all(-1), clipped, "Use a shorter exposure.")
        self.lift, valid = 0.0 if dark is None else dark, data.valid
        if empty is not None and background == "subtract":
            self.lift = self.lift + empty
        elif empty is not None and background == "divide":
            level = empty.mean((-2, -1), keepdim=True)
            if level.max() <= 0:
                raise ValueError("The background is no brighter than the dark frame. Check which is which.")
            # Where only the object scatters light into the image, the background is stray light.
            lit = level > _DIMMEST * (level.amax(-3, keepdim=True) if rank > 2 and empty.ndim > 2 else level)
            valid = valid & (~lit | (empty > _DIMMEST * level))
            self.flat = torch.where(lit, (empty / level).clamp(min=_DIMMEST), 1)
            self.lift = self.lift + torch.where(lit, 0, empty)
        values = (data.values - self.lift) / self.flat
        if (unlit := values.reshape(*data.batch, -1).amax(-1) <= 0).any():
            raise ValueError(
                f"The measurement is all zero or negative{which(unlit)} less its dark or background."
            )
        return Data(values, valid, data.batch)

    def _frame(self, name: Literal["dark", "background"], data: Data) -> Tensor | None:
        if (given := self.options.get(name)) is None:
            return None
        frame, shape = as_real(given, None, name).detach().to(data.values), data.values.shape
        if frame.shape != shape[max(0, len(shape) - frame.ndim) :] or not frame.isfinite().all():
            raise ValueError(
                f"The {name} has shape {tuple(frame.shape)}. It must be finite, and have the shape of one "
                f"image or of the measurement, {tuple(shape)}."
            )
        return frame

    def background(self, data: Data) -> Tensor | None:
        """The background less the dark frame, if there is one."""
        empty, dark = self._frame("background", data), self._frame("dark", data)
        return empty if empty is None or dark is None else empty - dark

    def minimize(
        self,
        objective: Callable[..., Tensor],
        start: Sequence[Tensor],
        iterations: int | None = None,
        first_step: float = 0.3,
    ) -> list[Tensor]:
        """Run the minimiser within this run's limits, and note its history and how it ended."""

        def shaped(each: Tensor) -> Tensor:
            return each if self.batch is None else each.reshape(self.batch)

        found = minimize(
            objective,
            start,
            iterations=iterations or self.iterations,
            tolerance=self.tolerance,
            first_step=first_step,
            callback=lambda value: self.record(shaped(value).clamp(min=0).sqrt()),
        )
        self.diverged(shaped(found.diverged))
        self.settled = shaped(found.converged)
        return found.unknowns

    def record(self, residual: Tensor) -> None:
        self.history.append(residual.detach())
        if callable(self.progress):
            self.progress(len(self.history), self.history[-1])
        elif self.progress:
            self._show(f"residual {float(residual.max()):.3g}")

    def _show(self, text: str) -> None:
        if self._bar is None and importlib.util.find_spec("tqdm"):
            self._bar = importlib.import_module("tqdm").tqdm(desc=self.name)
        if self._bar is None:
            print(f"\r{self.name}: {len(self.history)}, {text} ", end="", file=sys.stderr)
        else:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()

    def fail(self, bad: Tensor, what: str, advice: str, *shown: Tensor) -> None:
        """Note the problems that went wrong, for `finish`. The first one's `shown` values go into `what`."""
        if bad.any():
            what = what.format(*(float(each[bad][0]) for each in shown))
            self.failures.append((bad, f"{self.name} {what}{which(bad)}. {advice}"))

    def note(self, doubtful: Tensor, what: str, advice: str) -> None:
        """Note the problems whose result is usable but imperfect, for `finish` to warn of."""
        if (doubtful := doubtful & ~self.failed().to(doubtful.device)).any():
            self.notes.append(f"{self.name} {what}{which(doubtful)}. {advice}")

    def grade(self, score: Tensor, good: float, usable: float, what: str, advice: str) -> None:
        """Fail above the score `usable`, and warn above `good`. `what` has a field for the worst score."""
        self.fail(score > usable, what.format(float(score.max())), advice)
        worst_left = float(score.where(~self.failed().to(score.device), 0).max())
        self.note(score > good, what.format(worst_left), advice)

    def failed(self) -> Tensor:
        """The problems noted so far."""
        return torch.stack([bad for bad, _ in self.failures]).any(0) if self.failures else torch.tensor(False)

    def diverged(self, bad: Tensor) -> None:
        self.fail(bad, "diverged", "Check that the model is finite, and try another start or a gentler step.")

    def misplaced(self, bad: Tensor, scale: Tensor, suspects: str) -> None:
        """Note the stacks that fit better with their distances multiplied by `scale`."""
        what = "finds that the planes do not match their distances: they fit better at {:.2f} times those"
        self.fail(bad, what, f"Check {suspects}.", scale)

    def trial(self, iterations: int | None = None) -> "Run":
        """A silent run with the same limits, for a second opinion."""
        return Run(self.name, {}, iterations or self.iterations, self.tolerance)

    def progress_of(self, batch: tuple[int, ...], like: Tensor) -> dict[str, Any]:
        """The fields of every result that say how the solver went."""
        return {
            "residuals": torch.stack(self.history, -1),
            "converged": self.settled.to(like.device).expand(batch),
        }

    def common(self, data: Data, fit: Tensor) -> dict[str, Any]:
        """The fields of every result, but for the estimate."""
        return {"fit": fit, "misfit": misfit(data, fit)} | self.progress_of(data.batch, fit)

    def finish(self, result: R, suspects: str, verdict: Verdict | None = None) -> R:
        """Return `result` if it explains the data. `suspects` are the inputs to check if it does not."""
        if self._bar is not None:
            self._bar.close()
        elif self.progress is True:
            print(file=sys.stderr)
        if not self.failures:
            self.diverged(~result.misfit.isfinite())
        advice = f"Check {suspects}." + ("" if result.converged.all() else " More iterations may help.")
        by_misfit = verdict is None or "max_misfit" in self.options
        if by_misfit:
            self.fail(
                result.misfit > self.max_misfit,
                f"does not explain the data: the misfit is {float(result.misfit.max()):.2g}, above "
                f"max_misfit={self.max_misfit:g}",
                f"{advice} To accept such a fit, raise max_misfit.",
            )
        if verdict is not None:
            score, good, usable = verdict
            what = "predicts held-out pixels with {:.0%} of a trivial model's error"
            if not by_misfit:
                self.fail(
                    score > usable, f"does not explain the data: it {what.format(float(score.max()))}", advice
                )
            imperfect = f"The result is usable, but the model lacks something, such as stray light. {advice}"
            self.grade(score, good, math.inf, what, imperfect)
        accepted = ~self.failed().to(result.fit.device).expand_as(result.converged)
        result = replace(
            result,
            fit=result.fit * self.flat + self.lift,
            converged=result.converged & accepted,
            accepted=accepted,
            held_out=None if verdict is None else verdict[0],
            notes=tuple(self.notes),
        )
        message = " ".join(dict.fromkeys(text for _, text in self.failures))
        if message and self.strict:
            raise RetrievalError(message, result)
        for text in filter(None, (message, *self.notes)):
            warn(text, RetrievalWarning)
        return result
