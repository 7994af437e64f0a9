"""Recovering an object, a field or a pupil from intensities."""

from .ambiguities import align, field_error, phase_error
from .deconvolution import richardson_lucy, wiener
from .diversity import phase_diversity
from .gradient import gradient_solve
from .holography import autofocus, inline_holography
from .planes import multi_plane, transport_of_intensity
from .projections import error_reduction, gerchberg_saxton, hybrid_input_output, raar
from .ptychography import fourier_ptychography
from .pupil import retrieve_pupil
from .result import HologramResult, PupilResult, Result, RetrievalError, RetrievalWarning, WavefrontResult
from .unrolled import Unrolled

__all__ = [
    "HologramResult",
    "PupilResult",
    "Result",
    "RetrievalError",
    "RetrievalWarning",
    "Unrolled",
    "WavefrontResult",
    "align",
    "autofocus",
    "error_reduction",
    "field_error",
    "fourier_ptychography",
    "gerchberg_saxton",
    "gradient_solve",
    "hybrid_input_output",
    "inline_holography",
    "multi_plane",
    "phase_diversity",
    "phase_error",
    "raar",
    "retrieve_pupil",
    "richardson_lucy",
    "transport_of_intensity",
    "wiener",
]
