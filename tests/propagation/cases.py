from functools import partial

from tests.contract import Case, fields
from torchoptics import Grid
from torchoptics.propagation import AngularSpectrum

CASES = [
    Case(
        f"AngularSpectrum-{boundary}",
        partial(AngularSpectrum, grid=Grid((12, 15), (3e-7, 2e-7)), boundary=boundary, evanescent=evanescent),
        {"wavelength": 633e-9, "distance": -1e-6, "medium_index": 1.33},
        fields(12, 15),
        linear=True,
        impossible={"wavelength": 532, "distance": float("nan"), "medium_index": 0.0, "padding": 0.5},
        aliased=None if boundary == "periodic" else {"distance": 1.0},
        oversized={"grid": Grid(10**5, 1e-6)},
    )
    for boundary, evanescent in [("zero", "drop"), ("edge", "decay"), ("periodic", "decay")]
]
