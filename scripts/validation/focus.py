"""The high-NA focus against stored quadrature, closed forms, a ray-by-ray sum and psfmodels."""

import importlib.util
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import special

from tests.focus.oracle import debye, mismatch
from torchoptics import Grid
from torchoptics.focus import Astigmatic, Dipole, DoubleHelix, FocusPSF, FreeDipole, GibsonLanni, Vortex
from torchoptics.instruments import Confocal, Microscope, Widefield
from torchoptics.pupils import Pupil

from ._check import Check, reference

OIL = {"wavelength": 600e-9, "na": 1.4, "immersion_index": 1.515}


def _stored(method: str) -> float:
    errors = []
    for case in reference("focus"):
        layers = GibsonLanni(case["depth"], case["sample_index"]) if "depth" in case else None
        options = {name: case[name] for name in (*OIL, "z", "vectorial")}
        psf = FocusPSF(Grid(17, 1e-7), **options, layers=layers, method=method)().numpy()
        errors.append(np.abs(psf[:, 8, [8 + round(r / 1e-7) for r in case["r"]]] - case["intensity"]).max())
    return max(errors)


def _airy() -> float:
    grid = Grid(41, 4e-7)
    v = 2 * math.pi / 600e-9 * 0.1 * torch.hypot(*grid.coordinates()).numpy() + 1e-30
    return np.abs(FocusPSF(grid, 600e-9, 0.1, vectorial=False)().numpy() - (2 * special.j1(v) / v) ** 2).max()


def _aberrated_dipole() -> float:
    def pupil(rho: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return np.exp(2j * math.pi * 0.1 * 8**0.5 * (3 * rho**3 - 2 * rho) * np.cos(phi))

    grid, z, layers = Grid((15, 18), 1.5e-7), [-1e-6, 0, 5e-7], GibsonLanni(5e-7, 1.33, fresnel=True)
    psf = FocusPSF(grid, **OIL, z=z, polarization=Dipole(0.8), layers=layers, pupil=Pupil({8: 60e-9}))
    media = {"n": 1.515, "sample": 1.33, "path": mismatch(5e-7, 1.33, 1.515), "fresnel": True}
    rays = debye(
        grid, z, wavelength=600e-9, na=1.4, dipole=(math.sin(0.8), 0, math.cos(0.8)), pupil=pupil, **media
    )
    return np.abs(psf.field().numpy() - rays).max() / np.abs(rays).max()


def _psfmodels() -> float | None:
    """Along a row, where psfmodels does not interpolate between radii. Its z runs the other way."""
    if importlib.util.find_spec("psfmodels") is None:
        return None
    import psfmodels

    z, layers = np.linspace(1e-6, 5e-6, 17), GibsonLanni(3e-6, 1.33, fresnel=True, origin="coverslip")
    theirs = psfmodels.make_psf(z * 1e6, 33, dxy=0.05, NA=1.2, wvl=0.6, pz=3, ns=1.33, oversample_factor=1)
    ours = FocusPSF(Grid(33, 5e-8), **OIL | {"na": 1.2}, z=-z, polarization=FreeDipole(), layers=layers)()
    return np.abs((ours / ours.max()).numpy() - theirs)[:, 16].max()


def _pinhole() -> float:
    confocal, excitation = (
        float(Microscope(Grid(9, 1e-6), wavelength, 0.05, illumination=light).psf().max())
        for wavelength, light in (
            (520e-9, Confocal(1e-5, 488e-9, psf_planes=1)),
            (488e-9, Widefield(1e-5, psf_planes=1)),
        )
    )
    return abs(confocal / excitation - (1 - special.j0(special.jn_zeros(1, 1)[0]) ** 2))


def checks() -> Iterator[Check]:
    for method in ("spherical", "cartesian"):
        yield Check(f"FocusPSF, {method}", "quadrature, four set-ups up to NA 1.45", _stored(method), 1e-4)
    yield Check("FocusPSF, NA 0.1", "Airy pattern", _airy(), 5e-4)
    yield Check("FocusPSF, field of a dipole with coma in water", "ray-by-ray sum", _aberrated_dipole(), 1e-4)
    yield Check("FocusPSF, free dipole 3 µm deep", "psfmodels", _psfmodels(), 1e-3)
    yield Check(
        "Confocal, light through 1 Airy unit", "encircled energy of the Airy pattern", _pinhole(), 1e-3
    )


def figures(folder: Path) -> None:
    from matplotlib.figure import Figure

    gallery = {
        "x-polarized": {"polarization": "x"},
        "radial": {"polarization": "radial"},
        "vortex, left": {"mask": Vortex()},
        "dipole at 45°": {"polarization": Dipole(math.pi / 4)},
        "astigmatic": {"mask": Astigmatic(70e-9)},
        "double helix": {"mask": DoubleHelix()},
        "5 µm deep in water": {"layers": GibsonLanni(5e-6, 1.33)},
    }
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels = figure.subplots(3, len(gallery), height_ratios=[1, 1, 2])
    for (title, options), column in zip(gallery.items(), panels.T, strict=True):
        stack = FocusPSF(Grid(61, 40e-9), **OIL, z=np.linspace(-2.4e-6, 2.4e-6, 121), **options)().numpy()
        for panel, image in zip(column, (stack[60], stack[70], stack[:, 30]), strict=True):
            panel.imshow((image / image.max()) ** 0.6, cmap="magma", origin="lower")
            panel.set(xticks=[], yticks=[])
        column[0].set_title(title, fontsize=9)
    for panel, label in zip(panels[:, 0], ("xy, z = 0", "xy, z = 0.4 µm", "xz, 2.4 × 4.8 µm"), strict=True):
        panel.set_ylabel(label, fontsize=9)
    figure.savefig(folder / "focus.png", dpi=72)
