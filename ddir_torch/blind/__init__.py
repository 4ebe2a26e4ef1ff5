"""Estimating a picture's blur from the picture alone."""

from .estimate import estimate_psf, find_blur
from .verdict import BlurEstimate, Verdict

__all__ = ["BlurEstimate", "Verdict", "estimate_psf", "find_blur"]
