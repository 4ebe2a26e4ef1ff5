"""The fidelity that the default method uses unless it is given one."""

from .bad_pixels import BadPixels
from .base import DataFidelity
from .camera import CameraFaults
from .detector import DetectorFaults
from .gaussian import ShadedNoise
from .photons import PhotonsOr
from .scan_error import ScanError
from .sharp_edges import SharpEdges


def default_fidelity(noise: DataFidelity | None = None) -> DataFidelity:
    """Each term looks for its own signs in the data, and changes nothing where it finds none.

    `noise` takes the place of the term that reads the sensor's noise.
    """
    noise = noise or PhotonsOr(ShadedNoise())
    return DetectorFaults() + BadPixels() + noise + SharpEdges() + ScanError() + CameraFaults()
