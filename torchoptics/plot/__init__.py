"""Pictures with physical axes. Needs the `plot` extra."""

from .instruments import mtf, psf, pupil
from .planes import field, image

__all__ = ["field", "image", "mtf", "psf", "pupil"]
