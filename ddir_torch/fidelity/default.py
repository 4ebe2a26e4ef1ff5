"""The fidelity that the default method uses unless it is given one."""

from .base import DataFidelity
from .clipping import Clipping
from .detector import DetectorFaults
from .gaussian import ShadedNoise


def default_fidelity() -> DataFidelity:
    """Each term looks for its own signs in the data, and changes nothing where it finds none."""
    return DetectorFaults() + ShadedNoise() + Clipping()
