from tests.contract import Case, images
from torchoptics import Grid
from torchoptics.focus import (
    Apodization,
    Astigmatic,
    Dipole,
    DoubleHelix,
    Elliptical,
    Emitters,
    FocusPSF,
    GibsonLanni,
    Vortex,
)
from torchoptics.instruments import Confocal, Microscope, Widefield
from torchoptics.pupils import Pupil

GRID = Grid((6, 7), (9e-8, 8e-8))
LENS = {"wavelength": 600e-9, "na": 1.4, "immersion_index": 1.515}
LAYERS = {
    "depth": 4e-7,
    "sample_index": 1.33,
    "coverslip_index": 1.52,
    "coverslip_thickness": 17e-6,
    "design_coverslip_index": 1.525,
    "design_coverslip_thickness": 16e-6,
    "design_immersion_index": 1.51,
    "working_distance": 15e-6,
}


def layered(*, envelope, z11, ellipticity, grid=GRID, **keywords):
    layers = GibsonLanni(**{name: keywords.pop(name) for name in LAYERS}, fresnel=True)
    parts = {"apodization": Apodization(envelope=envelope), "pupil": Pupil({11: z11}), "mask": Vortex()}
    polarization = Elliptical(0.3, ellipticity=ellipticity)
    return FocusPSF(grid, layers=layers, polarization=polarization, **parts, **keywords)


def aberrated(*, coefficients, phase, rms, polar, azimuth, grid=GRID, **keywords):
    parts = {"pupil": Pupil(coefficients, phase=phase), "mask": Astigmatic(rms)}
    return FocusPSF(
        grid, **LENS, polarization=Dipole(polar, azimuth), **parts, **{"pupil_samples": 40} | keywords
    )


def emitters(*, angle, grid=GRID, **keywords):
    psf = FocusPSF(grid, **LENS, vectorial=False, mask=DoubleHelix(2, angle=angle), pupil_samples=40)
    return Emitters(psf, **keywords)


def widefield(*, z_step, depth, grid=GRID, **keywords):
    light = Widefield(z_step, layers=GibsonLanni(depth, 1.33), vectorial=False)
    return Microscope(grid, 600e-9, medium_index=1.515, illumination=light, **keywords)


def confocal(*, grid=GRID, **keywords):
    light = Confocal(2e-7, vectorial=False, **keywords)
    return Microscope(grid, 600e-9, 1.2, medium_index=1.33, illumination=light, boundary="zero")


CASES = [
    Case(
        "FocusPSF-spherical",
        layered,
        LENS
        | LAYERS
        | {
            "z": [-3e-7, 1e-7],
            "position": [1e-7, 3e-8, -5e-8],
            "envelope": 0.9,
            "z11": 2e-8,
            "ellipticity": 0.2,
        },
        impossible={"na": 1.6, "depth": -1e-6, "z": [], "wavelength": 600, "pupil_samples": 0},
        aliased={"pupil_samples": 8},
        oversized={"grid": Grid(10**5, 1e-7)},
        steps={name: 0.02 for name in LENS | LAYERS if "index" in name},
    ),
    Case(
        "FocusPSF-cartesian",
        aberrated,
        {
            "coefficients": [1e-9, 1e-8, -2e-8, 3e-8, 2e-8],
            "phase": [[0.1, 0.5], [-0.4, 0.2]],
            "rms": 3e-8,
            "polar": 1.0,
            "azimuth": 0.4,
        },
        call=lambda layer, **keywords: layer.field(**keywords),
        aliased={"pupil_samples": 16},
    ),
    Case(
        "Emitters",
        emitters,
        {"positions": [[1e-7, 2e-8, -9e-8], [-2e-7, -1e-7, 6e-8]], "photons": [300.0, 500.0], "angle": 0.3},
        impossible={"photons": -1.0, "window": 0},
        oversized={"grid": Grid(10**5, 1e-7)},
        unbatched=("angle",),  # It broadcasts against the emitters, not the frames.
    ),
    Case(
        "Microscope-widefield",
        widefield,
        {"z_step": 2e-7, "depth": 5e-7, "na": 1.4, "defocus": -1e-7},
        images(2, 6, 7),
        linear=True,
        impossible={"z_step": 0.0, "depth": -1e-6},
        aliased={"grid": Grid((6, 7), 2e-7)},
    ),
    Case(
        "Microscope-confocal",
        confocal,
        {"excitation_wavelength": 560e-9, "airy_units": 0.8},
        images(2, 6, 7),
        linear=True,
        impossible={"airy_units": 0.0},
    ),
]
