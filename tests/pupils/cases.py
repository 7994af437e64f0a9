import torch

from tests.contract import Case, fields
from torchoptics import Grid
from torchoptics.pupils import ApertureStop, Circle, HexagonalSegments, Polygon, Rectangle, Spider

GRID = Grid((12, 15), (0.21, 0.18))


def combined(radius, inner_radius, height, vertices, offset, grid=GRID, **placement):
    window = Rectangle(height, 0.7, centre=placement["shapes.1.centre"], angle=0.3)
    mirror = (
        Circle(radius, inner_radius=inner_radius) - Polygon(vertices) - Spider(0.05, arms=2, offset=offset)
    )
    return ApertureStop(grid, mirror | window)


def segmented(wavelength, diameter, **parameters):
    return ApertureStop(
        GRID, HexagonalSegments(diameter, rings=1, missing=[0, 2, 3, 5], **parameters), wavelength=wavelength
    )


CASES = [
    Case(
        "ApertureStop",
        combined,
        {
            "radius": 1.03,
            "inner_radius": 0.31,
            "height": 0.47,
            "shapes.1.centre": [0.71, 0.83],
            "vertices": [[-0.81, -0.42], [-0.33, -0.57], [-0.64, 0.38]],
            "offset": 0.07,
        },
        fields(12, 15),
        linear=True,
        impossible={"radius": -1.0, "inner_radius": 2.0, "vertices": [[0, 0], [1, 1], [0, 1], [1, 0]]},
        oversized={"radius": torch.ones(3000, 1, 1, 1), "height": torch.ones(3000, 1, 1)},
    ),
    Case(
        "ApertureStop-segments",
        segmented,
        {
            "wavelength": 1e-6,
            "diameter": 0.83,
            "gap": 0.03,
            "angle": 0.2,
            "piston": [1e-7, -2e-7, 3e-7],
            "tip": [2e-7, 1e-7, -3e-7],
            "tilt": [-1e-7, 3e-7, 2e-7],
        },
        fields(12, 15),
        linear=True,
        impossible={"gap": -0.1, "piston": [0.0, 0.0]},
        aliased={"tip": [1e-5, 0.0, 0.0]},
    ),
]
