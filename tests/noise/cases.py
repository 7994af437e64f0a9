from functools import partial

import torch

from tests.contract import Case, images
from torchoptics.noise import Detector

CASES = [
    Case(
        "Detector",
        partial(Detector, oversampling=2, binning=3, output="counts"),
        {
            "photons": 1000.0,
            "quantum_efficiency": 0.8,
            "pattern_gain": 0.02,
            "dark_current": 5.0,
            "exposure": 0.5,
            "full_well": 600.5,  # A whole number would put some counts on the kink.
            "pattern_offset": 1.5,
            "read_noise": 2.0,
            "gain": 2.2,
            "bias": 100.0,
        },
        images(12, 18),
        sample=Detector.sample,
        impossible={"photons": 0, "read_noise": -1.0, "quantum_efficiency": 80, "bits": 4096, "binning": 1.5},
        oversized={"photons": torch.ones(3000, 1, 1, 1), "gain": torch.ones(3000, 1, 1)},
    ),
    Case(
        "Detector-plain", Detector, {"photons": 50.0, "read_noise": 2.0}, images(5, 6), sample=Detector.sample
    ),
]
