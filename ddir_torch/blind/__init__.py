"""Estimating a picture's blur from the picture alone."""

from ..estimation.psf.estimate import estimate_psf, find_blur
from ..estimation.psf.verdict import BlurEstimate, Verdict

__all__ = ["BlurEstimate", "Verdict", "estimate_psf", "find_blur"]
