"""Random surfaces on a disc."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from ..core import random
from ..core.component import Component
from ..core.draws import Count, as_batch, checked_draw, fresh_batch
from ..core.grid import Grid
from ..core.quadrature import gauss_nodes
from ..core.quantity import LENGTH, Quantity, Value, choice, count, number
from ..core.random_field import RandomField, Spectrum, low_share
from ..core.values import Values
from ..functional.numeric import on_device
from ..functional.padding import pad
from ..limits import check_array
from ..pupils.indices import zernike_order
from ..pupils.terms import as_series
from ..pupils.zernike import noll_indices, zernike_modes
from . import modal, spline
from .arrays import Coordinates, length
from .shape import Mirror, on_mirror
from .spectrum import PSD, optional_psd

_HYBRID_MODES = 120
_COARSER = "Give a larger spacing, which leaves out the finest roughness, or a smaller radius or batch"


def _lattice_side(least: float) -> int:
    """A fast, even side. The steps are coarse, so that similar spectra take draws of one size."""
    octave = 2 ** max(4, math.floor(math.log2(least)))
    return next(octave * quarters // 4 for quarters in (4, 5, 6, 8) if octave * quarters >= 4 * least)


class RoughSurface(Component):
    """The height of a round mirror: a random surface with a given PSD, plus a known figure.

    The height is `h = Σ c_j Z_j + Σ a cos(2π f·r + φ)` in metres, with random `c`, `a` and `φ`.

    With a `seed` or a `draw` it is one definite mirror. Without them it stands for all mirrors of its finish:
    layers then draw anew on each call, and the methods here take a `draw=` from `sample`.

    Args:
        psd: The spectrum of the roughness, or None for the figure alone.
        radius: Of the mirror, in metres.
        method: "fourier" sums waves on a lattice. "zernike" sums modes. "hybrid" splits the PSD into a low
            share for the modes and the rest for the waves, which suits any correlation length.
        seed: Picks one surface.
        draw: Picks surfaces by their normal numbers, from `sample`.
        figure: Known heights in metres: `{Noll index: RMS coefficient}`, or an array for Noll 1 to J.
        modes: Noll 1 to this number are drawn. By default 120 for "hybrid", and for "zernike" the whole
            radial orders that reach `capture`.
        capture: The share of `σ²` that is wanted. Less gives a SamplingWarning.
        correlated: False draws the modes independently, which is not a stationary surface.
        amplitudes: "gaussian" waves make a Gaussian process. "fixed" ones are random in phase alone.
        spacing: Half the shortest period of the waves, in metres. By default the whole PSD is carried.
        padding: The period of the waves' lattice, in diameters.

    >>> from torchoptics.roughness import GaussianPSD
    >>> surface = RoughSurface(GaussianPSD(5e-9, 0.01), radius=0.05, seed=0)
    >>> surface.slopes([0.0, 0.01, 0.02], 0.0)[0].shape, round(float(surface.captured_variance()), 2)
    (torch.Size([3]), 1.0)
    """

    def __init__(
        self,
        psd: PSD | None,
        radius: float,
        *,
        method: Literal["hybrid", "fourier", "zernike"] = "hybrid",
        seed: int | None = None,
        draw: Value | None = None,
        figure: Mapping[int, Value] | Value | None = None,
        modes: int | None = None,
        capture: float = 0.95,
        correlated: bool = True,
        amplitudes: Literal["gaussian", "fixed"] = "gaussian",
        spacing: float | None = None,
        padding: float = 2.0,
    ) -> None:
        super().__init__()
        self.declare_part("psd", psd, optional_psd)
        self.declare_part("figure", figure, as_series)
        self._radius = number("radius", radius, LENGTH)
        self._method = choice("method", method, ("hybrid", "fourier", "zernike"))
        self._capture = number("capture", capture, modal.CAPTURE)
        self._correlated = choice("correlated", correlated, (True, False))
        self._amplitudes = choice("amplitudes", amplitudes, ("gaussian", "fixed"))
        self._period = 2 * number("padding", padding, Quantity(at_least=1))
        self.seed = None if seed is None else count("seed", seed, 0)
        if seed is not None and draw is not None:
            raise ValueError("Give a seed or a draw, not both: each picks the surface.")
        if (modes is not None and method == "fourier") or (spacing is not None and method == "zernike"):
            unused = "modes" if method == "fourier" else "spacing"
            raise ValueError(f"{unused} has no meaning for method={method!r}. Leave it out, or use 'hybrid'.")
        self._modes = 0
        self._cutoff: float | None = None
        self._field: RandomField | None = None
        self._rough = psd is not None
        if self._rough:
            self._plan(self.resolve().part("psd"), modes, spacing)
        self._size = self._modes + (self._field.size if self._field else 0)
        self.declare("draw", draw, Quantity(optional=True, axes=1, length=self._size))
        self._check_capture(self.resolve())

    def _plan(self, psd: Values, modes: int | None, spacing: float | None) -> None:
        if self._method != "fourier":
            if modes is None:
                hybrid = self._method == "hybrid"
                modes = _HYBRID_MODES if hybrid else modal.needed_modes(psd, self._radius, self._capture)
            self._modes = count("modes", modes)
            if self._correlated:
                modal.check_covariance(self._modes, psd.batch_shape())
            check_array(
                f"With modes={modes}, the table of slopes", (modes, math.isqrt(modes)), "Use fewer", 256
            )
        if self._method == "hybrid":
            # The modes of the complete orders hold all but a thousandth of what lies below this.
            self._cutoff = 0.55 * zernike_order(self._modes + 1)[0] / (2 * math.pi * self._radius)
        if self._method != "zernike":
            period = self._period * self._radius
            if spacing is None:
                side = _lattice_side(2 * (period * psd.scales()[1] + 2))
            else:
                side = 2 * math.ceil(period / number("spacing", spacing, LENGTH) / 2 + 1)
            self._check_lattice(side, psd.batch_shape())
            self._field = RandomField(Grid(side, period / side), padding=1, split=False)

    def _check_lattice(self, side: int, batch: Sequence[int]) -> None:
        what = f"At spacing={self._period * self._radius / side:.3g} m, the work on the Fourier surface"
        check_array(what, (*batch, *[spline.OVERSAMPLING * side] * 2), _COARSER, 32)

    def check(self, v: Values) -> None:
        if ("psd" in v) != self._rough:
            raise ValueError("A psd cannot be added or removed after building. Build another RoughSurface.")

    @property
    def radius(self) -> float:
        """The radius of the mirror, in metres."""
        return self._radius

    @property
    def modes(self) -> int:
        """How many Zernike modes are drawn."""
        return self._modes

    def extra_repr(self) -> str:
        return f"radius={self._radius!r}, method={self._method!r}, modes={self._modes}, seed={self.seed}"

    def sample(self, samples: Count = None, *, generator: torch.Generator | None = None) -> Tensor:
        """The normal numbers (*samples, K) of new surfaces, for `draw=`."""
        return self._noise(as_batch(samples), generator, self.resolve().device)

    def height(self, y: Value, x: Value, **overrides: Any) -> Tensor:
        """The height in metres, towards the light, at points that broadcast. It is zero outside the mirror.

        A batch of parameters or draws adds leading dimensions.
        """
        if isinstance(y, Tensor) and isinstance(x, Tensor) and y.shape[1:] == x.shape[:-1] == (1,):
            points = Coordinates(y, x)
            v = self.resolve(overrides, points.like)
            y, x = (c.to(v.device, torch.float64) / self._radius for c in (y, x))
            return (self.mirror(v).on_grid(y, x) * on_mirror(y, x)).to(points.dtype)
        return self._evaluate(y, x, overrides)[0]

    def slopes(self, y: Value, x: Value, **overrides: Any) -> tuple[Tensor, Tensor]:
        """The analytic derivatives of `height` along y and x."""
        return self._evaluate(y, x, overrides)[1:]

    def coefficients(self, modes: int | Sequence[int], **overrides: Any) -> Tensor:
        """The Zernike height coefficients (..., J) of the whole surface, in metres and float64.

        `modes` is a count or a list of Noll indices. Reflection turns a height `h` into a path of `−2h`.
        """
        v, order = self.resolve(overrides), int(modal.orders(modes)[0].max())
        mirror, indices = self.mirror(v), noll_indices(modes)
        own = 0 if mirror.series is None else zernike_order(mirror.series.shape[-1])[0]
        waves = 2 * math.pi * self._field.grid.shape[0] / (math.sqrt(2) * self._period) if self._field else 0
        degree = order + max(own, math.ceil(waves)) + 16
        check_array("The projection", (*mirror.batch(), degree // 2, degree), "Ask for fewer modes", 64)
        rho, width = (t.unsqueeze(1) for t in gauss_nodes(degree // 2, v.device))
        azimuth = torch.arange(degree, dtype=torch.float64, device=v.device) * (2 * math.pi / degree)
        y, x = (rho * azimuth.sin()).flatten(), (rho * azimuth.cos()).flatten()
        weighted = (
            mirror.at_points(y, x).select(-2, 0) * (2 * rho * width / degree).expand(-1, degree).flatten()
        )
        found = {position: weighted @ mode for position, mode in zernike_modes(indices, y, x)}
        return torch.stack([found[position] for position in range(len(indices))], -1)

    def captured_variance(self, **overrides: Any) -> Tensor:
        """The expected mean squared roughness over the mirror, as a share of the PSD's `σ²`, in float64."""
        v = self.resolve(overrides)
        return self._captured(v.part("psd")) if self._rough else on_device(1.0, v.device)

    def _evaluate(self, y: Value, x: Value, overrides: dict[str, Any]) -> tuple[Tensor, Tensor, Tensor]:
        points = Coordinates(y, x)
        v = self.resolve(overrides, points.like)
        y, x = (c.squeeze(0) / self._radius for c in points.on(v.device))
        height, dy, dx = (self.mirror(v).at_points(y, x) * on_mirror(y, x)).split(1, -2)
        return points.restore(height), points.restore(dy), points.restore(dx)

    def _captured(self, psd: Values) -> Tensor:
        held, variance = on_device(0.0, psd.device), psd.mean_square()
        if self._modes:
            held = held + modal.weights(psd, self._radius, self._modes, self._cutoff).sum(-1)
        if self._field:
            held = held + self._field.variance(self._spectrum(psd, self._field))
        return torch.where(variance > 0, held / torch.where(variance > 0, variance, 1.0), 1.0)

    def _check_capture(self, v: Values) -> None:
        host = v.part("psd").on_host() if self._rough and "capture" not in self.declared.warned else None
        if host is None:
            return
        shares = host.owner.cached(self.declared.revision, host, lambda: self._captured(host))
        low, high = float(shares.min()), float(shares.max())
        if low < self._capture - 1e-3 or high > 1.05:
            self.warn(
                "capture",
                f"the synthesis carries {high if high > 1.05 else low:.2%} of the PSD's variance, against "
                f"capture={self._capture:g}. Use {self._remedy(host)}."
                + ("" if high > 1.05 else " If the loss is meant, lower capture."),
            )

    def _remedy(self, psd: Values) -> str:
        if self._field is None:
            return "more modes (zernike_mode_count tells how many) or method='hybrid'"
        spacing = self._field.grid.spacing[0]
        finer = psd.polar_table().unresolved(spacing, spacing)[1]
        if finer > 1:
            return f"spacing={spacing / finer:.3g}"
        return f"padding={self._period:g}" + ("" if self._modes else " or method='hybrid'")

    def full_band(self, v: Values) -> float:
        """The frequency up to which the synthesis holds the PSD in every direction."""
        return self.reach(v) / (math.sqrt(2) if self._field else 1)

    def reach(self, v: Values) -> float:
        """The frequency above which the synthesis holds next to nothing."""
        if self._field:
            return math.sqrt(0.5) / self._field.grid.spacing[0]
        return (zernike_order(self._modes)[0] + 1) / (2 * math.pi * self._radius)

    def _spectrum(self, psd: Values, field: RandomField) -> Spectrum:
        step = 1 / field.grid.extent[0]
        highest = (field.grid.shape[0] / 2 - 0.5) * step

        def density(fy: Tensor, fx: Tensor) -> Tensor:
            share = (fy.abs() < highest) & (fx.abs() < highest)
            if self._cutoff is not None:
                share = share * (1 - low_share(fy, fx, self._cutoff))
            return psd.density_at(fy, fx, step) * share

        self._check_lattice(field.grid.shape[0], psd.batch_shape())
        return field.spectrum(density, psd.device, torch.float64)

    def _factor(self, psd: Values) -> Tensor:
        """What turns white noise into Zernike coefficients: a matrix, or its diagonal (..., 1, J)."""
        if not self._correlated:
            variances = modal.weights(psd, self._radius, self._modes, self._cutoff)
            return (variances.clamp(min=0) + 1e-80).sqrt().unsqueeze(-2)
        matrix = modal.covariance(psd, self._radius, self._modes, self._cutoff)
        # A band-limited surface has a singular covariance. A Cholesky factor, unlike eigenvectors, is smooth.
        diagonal = matrix.diagonal(0, -2, -1).abs()
        floor = 1e-8 * diagonal + 1e-14 * diagonal.sum(-1, keepdim=True) + 1e-80
        return torch.linalg.cholesky_ex(matrix + torch.diag_embed(floor)).L

    def _noise(self, batch: Sequence[int], generator: torch.Generator | None, device: torch.device) -> Tensor:
        check_array("The draw", (*batch, self._size), "Draw fewer surfaces at a time", 8)
        return random.normal((*batch, self._size), generator, device, torch.float32)

    def _own_draw(self, v: Values) -> Tensor:
        if "draw" in v:
            return v["draw"]
        return self._noise((), torch.Generator().manual_seed(self.seed or 0), v.device)

    def is_definite(self, v: Values) -> bool:
        return not self._rough or self.seed is not None or "draw" in v

    def new_draw(
        self, v: Values, call: Values, batch: Sequence[int], generator: torch.Generator | None
    ) -> Tensor:
        """The draw for a layer's `call`. A definite surface keeps its own, whatever the generator."""
        if self.is_definite(v):
            return self._own_draw(v).clone()
        return self._noise(fresh_batch(call, batch), generator, v.device)

    def pick(
        self, v: Values, call: Values, batch: Sequence[int], generator: torch.Generator | None, draw: Any
    ) -> Mirror:
        """The surfaces for a layer's `call`: those of `draw`, else the definite one, else new ones."""
        if draw is not None:
            return self.mirror(v, checked_draw(draw, [self._size], call, batch))
        return self.mirror(v, None if self.is_definite(v) else self.new_draw(v, call, batch, generator))

    def mirror(self, v: Values, draw: Tensor | None = None) -> Mirror:
        """The surfaces of `draw`, or else the definite one."""
        v.batch_shape()
        if draw is None and not self.is_definite(v):
            raise ValueError(
                "This RoughSurface stands for every mirror of its finish. Build it with seed=0 to pick one, "
                "or pass draw=surface.sample()."
            )
        self._check_capture(v)
        if draw is None:
            return self.cached("mirror", v, lambda: self._synthesise(v, None))
        return self._synthesise(v, draw)

    def _synthesise(self, v: Values, draw: Tensor | None) -> Mirror:
        series, table = modal.dense_series(v.part("figure"), self._modes) if "figure" in v else None, None
        if not self._rough:
            return Mirror(series, table, self._radius, self._period)
        draw = self._own_draw(v) if draw is None else draw
        psd, field = v.part("psd"), self._field
        low, high = draw.to(v.device, torch.float64).split([self._modes, self._size - self._modes], -1)
        if self._modes:
            factor, low = self.cached("factor", v, lambda: self._factor(psd), ["psd"]), low.unsqueeze(-2)
            drawn = (low @ factor.mT if self._correlated else low * factor).squeeze(-2)
            series = drawn if series is None else series + pad(drawn, series.shape[-1:], "zero")
        if field:
            self._check_lattice(field.grid.shape[0], v.batch_shape(draw.shape[:-1], ["psd"]))
            if self._amplitudes == "fixed":
                pairs = high.unflatten(-1, (-1, 2))
                high = (pairs * math.sqrt(2) / length(*pairs.split(1, -1))).flatten(-2)
            spectrum = self.cached("spectrum", v, lambda: self._spectrum(psd, field), ["psd"])
            table = spline.spline_table(field.field(spectrum, high))
        return Mirror(series, table, self._radius, self._period)


def as_surface(value: Any) -> RoughSurface:
    """Read the `surface` argument."""
    if not isinstance(value, RoughSurface):
        raise TypeError(f"surface must be like RoughSurface(psd, radius=0.1, seed=0), got {value!r}.")
    return value
