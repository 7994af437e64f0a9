"""The networks that learn."""

from functools import partial

from ..old_names import look_up
from .burst_unet import BurstUNet
from .depth_unet import DepthUNet
from .localiser import Localiser
from .lucy_unet import LucyUNet
from .muon import Muon
from .pyramid_controller import PyramidController
from .regressor import Regressor
from .unet import UNet, WienerUNet
from .unrolled_holography import UnrolledHolography
from .unrolled_unet import UnrolledUNet

__all__ = [
    "BurstUNet",
    "DepthUNet",
    "Localiser",
    "LucyUNet",
    "Muon",
    "PyramidController",
    "Regressor",
    "UNet",
    "UnrolledHolography",
    "UnrolledUNet",
    "WienerUNet",
]

__getattr__ = partial(look_up, __name__)
