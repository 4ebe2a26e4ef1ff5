"""Sweeps over images, noise levels and methods, and the paper's experiments."""

from .sweeps import sweep
from .tables import write_csv

__all__ = ["sweep", "write_csv"]
