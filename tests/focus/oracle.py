"""The Debye integral summed ray by ray in NumPy, with Cartesian vectors and no Bessel function."""

from itertools import pairwise

import numpy as np


def nodes(edges, count):
    u, w = np.polynomial.legendre.leggauss(count)
    share, w = (2 + 3 * u - u**3) / 4, w * 0.75 * (1 - u**2)
    parts = [(a + (b - a) * share, (b - a) * w) for a, b in pairwise(sorted(edges))]
    return (np.concatenate(x) for x in zip(*parts, strict=True))


def debye(
    grid, z, *, wavelength, na, n, jones=None, dipole=None, pupil=None, path=None, sample=None, fresnel=False,
    amplitude=lambda sin, cos: np.sqrt(cos), edges=(), rings=64, spokes=128,
):  # fmt: skip
    """The field (components, Z, H, W). `pupil(ρ, φ)` is a transmission and `path(q)` the layers' path."""
    critical = [sample / na] if sample and sample < na else []
    rho, weight = nodes([0, 1, *edges, *critical], rings)
    rho, phi = rho[:, None], (np.arange(spokes) + 0.5) * (2 * np.pi / spokes)
    k, sin = 2 * np.pi / wavelength, rho * na / n
    cos = np.sqrt(1 - sin**2)
    weight = weight[:, None] * rho * amplitude(sin, cos) / cos
    vectorial = jones is not None or dipole is not None
    weight = weight / (spokes * (weight * ((1 + cos) / 2 if vectorial else 1)).sum())

    def q(index):
        return np.sqrt(index**2 - (rho * na) ** 2 + 0j)

    wave = -1j * weight * np.ones_like(phi) * (1 if pupil is None else pupil(rho, phi))
    wave = wave * (1 if path is None else np.exp(1j * k * path(q)))
    ts = tp = 1
    if fresnel:
        for a, b in pairwise([n, 1.515, sample]):
            ca, cb = q(a) / a, q(b) / b
            ts, tp = ts * 2 * a * ca / (a * ca + b * cb), tp * 2 * a * ca / (b * ca + a * cb)
        sin, cos = rho * na / sample, q(sample) / sample
    c, s = np.cos(phi), np.sin(phi)
    if dipole is not None:  # The ray leaves along (sinθ cosφ, sinθ sinφ, −cosθ).
        radial = tp * (cos * (dipole[0] * c + dipole[1] * s) + sin * dipole[2])
        around = ts * (dipole[1] * c - dipole[0] * s)
        vector = [radial * c - around * s, radial * s + around * c, 0 * radial]
    elif jones is not None:
        ex, ey = jones(phi)
        radial, around = tp * (ex * c + ey * s), ts * (ey * c - ex * s)
        vector = [radial * cos * c - around * s, radial * cos * s + around * c, -radial * sin]
    else:
        vector = [(ts + tp) / 2]
    y, x = (t.numpy().reshape(-1, 1) for t in grid.coordinates())
    rows, columns = (np.exp(1j * k * na * t * (rho * d).ravel()) for t, d in ((y, s), (x, c)))
    return np.array(
        [[(rows * (wave * e * np.exp(1j * k * q(n) * t)).ravel()) @ columns.T for t in z] for e in vector]
    )


def mismatch(depth, sample, n):
    """The Gibson-Lanni path of a sample alone."""
    return lambda q: depth * (q(sample) - n / sample * q(n))
