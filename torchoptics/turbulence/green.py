"""Green's functions between points (z, y, x), and the weight of a slice in their Rytov phase."""

import math

import torch
from torch import Tensor

from ..core import modes
from ..core.grid import Grid
from ..core.inputs import checked
from ..core.quantity import INDEX, WAVELENGTH, Quantity, Value, choice
from ..core.values import Values
from ..functional.carrier import with_carrier
from ..functional.diffraction import defocus_path
from ..functional.numeric import phasor, smooth_step
from ..functional.padding import fast_length
from ..limits import check_array
from .media import Slab
from .passage import Equation, fft_frequencies

POINT = Quantity("m", axes=1, length=3)
_ITERATIONS = 60


def _refuse_equal(gap: Tensor, what: str) -> None:
    """Refuse pairs of points whose `gap` is zero."""
    if (seen := modes.read(gap)) is not None and not seen.all():
        raise ValueError(f"source and target {what}, where this Green's function is singular. Move one.")


def green_function(
    source: Value,
    target: Value,
    wavelength: Value,
    *,
    medium_index: Value = 1.0,
    equation: Equation = "helmholtz",
) -> Tensor:
    """The field at `target` of a point `source` in empty space, in complex128.

    It is `exp(ikr)/(4πr)`, or in "parabolic" form `exp(ik|Δz|) exp(ikρ²/2|Δz|)/(4π|Δz|)`. The points are
    (..., 3) in the order (z, y, x), in metres. All arguments broadcast.

    >>> round(float(green_function([0, 0, 0], [3, 4, 0], 1e-6).abs() * 4 * math.pi), 6)
    0.2
    """
    return with_carrier(*_clear(source, target, wavelength, medium_index, equation))


def _clear(
    source: Value, target: Value, wavelength: Value, medium_index: Value, equation: Equation
) -> tuple[Tensor, Tensor]:
    """`G₀` without the derivatives of its carrier, and the cycles of that carrier."""
    start, end = checked("source", source, POINT), checked("target", target, POINT)
    device = start.device if end.is_cpu else end.device
    dz, dy, dx = (end.to(device) - start.to(device)).unbind(-1)
    inside = checked("wavelength", wavelength, WAVELENGTH) / checked("medium_index", medium_index, INDEX)
    across = dy * dy + dx * dx
    if choice("equation", equation, ("helmholtz", "parabolic")) == "helmholtz":
        reach = (dz * dz + across).sqrt()
        _refuse_equal(reach, "coincide")
        path = reach
    else:
        reach = dz.abs()
        _refuse_equal(reach, "lie in one plane")
        path = reach + across / (2 * reach)
    cycles = path / inside.to(device)
    return phasor(cycles.detach(), torch.float64) / (4 * math.pi * reach), cycles


def _fresnel(f: Tensor, wavelength: Tensor, distance: Tensor, ray: Tensor) -> Tensor:
    """One axis of the paraxial transfer function, about a `ray` that lies this far along the axis."""
    lag = defocus_path(distance / wavelength, (wavelength * f) ** 2, paraxial=True, carrier=False)
    return phasor(f * ray + lag, torch.float64)


def _parabolic_response(lattice: Grid, wavelength: Tensor, a: Tensor, b: Tensor, z: Tensor) -> list[Tensor]:
    """The parabolic form of `_helmholtz_response`: a Fresnel kernel about the ray, along y and x."""
    (za, *start), (zb, *end) = (point.unsqueeze(-1).unsqueeze(-1).unbind(-3) for point in (a, b))
    share, axes = (z - za) / (zb - za), zip(fft_frequencies(lattice, z.device), start, end, strict=True)
    distance = (zb - z).abs() * share
    return [_fresnel(f, wavelength, distance, torch.lerp(p, q, share)) for f, p, q in axes]


def _helmholtz_response(lattice: Grid, wavelength: Tensor, a: Tensor, b: Tensor, z: Tensor) -> Tensor:
    """`(2k/i) ∬ K exp(2πi f·ζ) d²ζ` over the plane `z` (P, 1, 1), for P pairs of points, in FFT order.

    `K = G₀(a, ζ) G₀(ζ, b)/G₀(a, b)` oscillates too fast for quadrature. Each frequency is instead a grating
    that sends one broken ray from a to b, and stationary phase about it errs by the order of `λ/|a − b|`.
    """
    (za, ya, xa), (zb, yb, xb) = (point.unsqueeze(-1).unsqueeze(-1).unbind(-3) for point in (a, b))
    fy, fx = fft_frequencies(lattice, z.device)
    first, second = (z - za) ** 2, (zb - z) ** 2
    share = ((z - za) / (zb - za)).abs()
    y, x = ya + share * (yb - ya) + 0 * fy, xa + share * (xb - xa) + 0 * fx
    kick = (wavelength * (fy * fy + fx * fx).sqrt()).clamp(min=1.9) / 1.9  # No ray turns by more than 2.

    def legs(y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return (first + (y - ya) ** 2 + (x - xa) ** 2).sqrt(), (second + (y - yb) ** 2 + (x - xb) ** 2).sqrt()

    r1, r2 = legs(y, x)
    for _ in range(_ITERATIONS):  # Weiszfeld's iteration, on the convex r1 + r2 + λ f·ζ.
        y = (ya * r2 + yb * r1 - wavelength * fy / kick * r1 * r2) / (r1 + r2)
        x = (xa * r2 + xb * r1 - wavelength * fx / kick * r1 * r2) / (r1 + r2)
        former, (r1, r2) = r1 + r2, legs(y, x)
        if (moved := modes.read((r1 + r2 - former).abs() / wavelength)) is not None and moved.max() < 1e-4:
            break
    direct = ((zb - za) ** 2 + (yb - ya) ** 2 + (xb - xa) ** 2).sqrt()
    yy = (1 - ((y - ya) / r1) ** 2) / r1 + (1 - ((y - yb) / r2) ** 2) / r2
    xx = (1 - ((x - xa) / r1) ** 2) / r1 + (1 - ((x - xb) / r2) ** 2) / r2
    yx = (y - ya) * (x - xa) / r1**3 + (y - yb) * (x - xb) / r2**3
    # Legs steeper than about 75° fade out: the iteration is slow there, and then the waves are evanescent.
    upright = smooth_step(torch.minimum(first.sqrt() / r1, second.sqrt() / r2) * 20 - 5)
    amplitude = upright * direct / (r1 * r2 * (yy * xx - yx * yx).sqrt())
    return amplitude * phasor((r1 + r2 - direct) / wavelength + fy * y + fx * x, torch.float64)


class RayPairs:
    """Pairs of points, with the weight that each cell of a medium has in `Φ₁ = 2k² ∫ n₁ K dV` between them.

    Attributes:
        clear: `G₀` of the pairs, in their shape. The methods work on `parts` of the flattened list.
        cycles: Its phase, whose derivatives `with_carrier` adds to a result.
    """

    def __init__(
        self,
        v: Values,
        slab: Slab,
        equation: Equation,
        source: Value,
        target: Value,
        positions: list[float],
        thick: bool,
    ) -> None:
        self.grid, self.equation, self.positions, self.thick = slab.grid, equation, positions, thick
        self.distance, self.k = v["distance"], 2 * math.pi / v["wavelength"]
        self.wavelength = v["wavelength"] / v["medium_index"]
        a, b = (checked(name, p, POINT).to(v.device) for name, p in (("source", source), ("target", target)))
        self.clear, self.cycles = _clear(a, b, v["wavelength"], v["medium_index"], equation)
        corner = a.new_tensor([0.0, *(float(c.flatten()[0]) for c in self.grid.coordinates())])
        self.a, self.b = ((point - corner).reshape(-1, 3) for point in torch.broadcast_tensors(a, b))
        _refuse_equal(self.a[:, 0] - self.b[:, 0], "lie in one plane")
        self.lattice = self.grid if slab.periodic else self._wide_lattice()

    def _wide_lattice(self) -> Grid:
        """A period so long that no ray, nor the light that the cells diffract into it, meets a copy."""
        points, sizes = torch.cat([self.a, self.b]).detach(), []
        length = float((self.a - self.b).detach()[:, 0].abs().max())
        for axis, (samples, step) in enumerate(zip(self.grid.shape, self.grid.spacing, strict=True)):
            reach = float((points[:, axis + 1] / step - samples / 2).abs().max())
            spread = min(float(self.wavelength.detach()) / step, 4) * length / (4 * step)
            sizes.append(fast_length(samples + math.ceil(max(reach, samples / 2) + spread)))
        check_array("The Green's function's kernel", sizes, "Bring the points closer, or use a coarser grid")
        return Grid(sizes, self.grid.spacing)

    def parts(self, cells: int) -> list[slice]:
        """Runs of pairs whose weights in one slice take about so many `cells`."""
        step = max(
            1, cells // math.prod(self.grid.shape if self.equation == "parabolic" else self.lattice.shape)
        )
        return [slice(start, start + step) for start in range(0, len(self.a), step)]

    def _factors(self, part: slice, j: int) -> tuple[Tensor, ...]:
        """Tensors whose product is `weights`: in parabolic form a column and a row, else the one plane."""
        a, b, middle = self.a[part], self.b[part], self.positions[j] * self.distance
        near, far = torch.minimum(a[:, 0], b[:, 0]), torch.maximum(a[:, 0], b[:, 0])
        if self.thick:
            depth = self.distance / len(self.positions)
            low, high = torch.maximum(near, j * depth), torch.minimum(far, (j + 1) * depth)
            share = ((high - low) / depth).clamp(min=0)
            z = low + (middle - j * depth) * share
        else:
            share, z = ((near <= middle) & (middle <= far)).double(), middle.expand(near.shape)
        z = z.clamp(near + 1e-7 * (far - near), far - 1e-7 * (far - near))[:, None, None]
        gain, (rows, columns) = 1j * self.k * share[:, None, None], self.grid.shape
        if self.equation == "helmholtz":
            response = _helmholtz_response(self.lattice, self.wavelength, a, b, z)
            return (gain * torch.fft.fft2(response, norm="forward")[:, :rows, :columns],)
        along_y, along_x = _parabolic_response(self.lattice, self.wavelength, a, b, z)
        along_y = torch.fft.fft(along_y, dim=1, norm="forward")[:, :rows]
        return gain * along_y, torch.fft.fft(along_x, norm="forward")[..., :columns]

    def weights(self, part: slice, j: int) -> Tensor:
        """The factors (pairs, H, W) on the optical paths of slice `j`."""
        first, *others = self._factors(part, j)
        return first * others[0] if others else first

    def twice_scattered(self, part: slice, strengths: Tensor, covariance: Tensor) -> Tensor:
        """The mean (pairs, ...) of the light that two different slices scatter in turn, over `G₀`.

        It is paraxial. Between slices `Δ` apart, light that must reach the target diffracts as over
        `Δ (1 − Δ/L)`, about the ray.

        Args:
            part: Which pairs.
            strengths: The RMS phase (pairs, ..., slices) that each slice gives the ray.
            covariance: (..., lags, P, Q) at whole samples, in FFT order.
        """
        lattice, slices = Grid(covariance.shape[-2:], self.grid.spacing), strengths.shape[-1]
        dz, *across = (self.b - self.a)[part].unsqueeze(-1).unbind(-2)
        axes = [(f.flatten(), d) for f, d in zip(fft_frequencies(lattice, dz.device), across, strict=True)]
        power, total = torch.fft.fft2(covariance, norm="forward"), strengths.new_zeros(())
        for lag in range(1, covariance.shape[-3]):
            share = (self.distance * lag / slices / dz.abs()).clamp(max=1)
            distance = dz.abs() * share * (1 - share)
            rows, columns = (_fresnel(f, self.wavelength, distance, share * d) for f, d in axes)
            mean = ((rows @ power.select(-3, lag)) * columns).sum(-1)
            pairs = (strengths[..., lag:] * strengths[..., :-lag]).sum(-1)
            total = total - (pairs.movedim(0, -1) * mean).movedim(-1, 0)
        return total + 0j * strengths[..., 0]

    def integral(self, part: slice, j: int, path: Tensor) -> Tensor:
        """What slice `j`, with the complex128 `path` (..., H, W), adds to `Φ₁` (..., pairs)."""
        first, *others = self._factors(part, j)
        if others:
            return ((first.squeeze(-1) @ path) * others[0].squeeze(-2)).sum(-1)
        return path.flatten(-2) @ first.flatten(-2).mT
