"""Sweeps over images, noise levels and methods, and the paper's experiments."""

from .reproduction import reproduce
from .sweeps import sweep
from .tables import write_csv

__all__ = ["reproduce", "sweep", "write_csv"]
