"""What an experiment asks of its network, and how the answer is scored."""

from .aberrations import Aberrations
from .closed_loop import ClosedLoop, PyramidSystem
from .deconvolution import Deconvolution, Electrons
from .depth_of_field import DepthOfField
from .holography import Holography
from .localisation import Localisation
from .pairs import Pairs
from .pupil_design import PupilDesign
from .seeing import Seeing
from .self_supervised import SelfSupervised
from .task import Baseline, Task

__all__ = [
    "Aberrations",
    "Baseline",
    "ClosedLoop",
    "Deconvolution",
    "DepthOfField",
    "Electrons",
    "Holography",
    "Localisation",
    "Pairs",
    "PupilDesign",
    "PyramidSystem",
    "Seeing",
    "SelfSupervised",
    "Task",
]
