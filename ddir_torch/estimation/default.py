"""The fidelity that the default method uses unless it is given one."""

from ..fidelity.base import DataFidelity
from .bad_pixels import BadPixels
from .camera import CameraFaults
from .detector.faults import DetectorFaults
from .detector.scan_error import ScanError
from .detector.sharp_edges import SharpEdges
from .gaussian import ShadedNoise
from .photons import PhotonsOr


def default_fidelity(noise: DataFidelity | None = None) -> DataFidelity:
    """Each term looks for its own signs in the data, and changes nothing where it finds none.

    `noise` takes the place of the term that reads the sensor's noise.
    """
    noise = noise or PhotonsOr(ShadedNoise())
    return DetectorFaults() + BadPixels() + noise + SharpEdges() + ScanError() + CameraFaults()
