"""The fidelity that the default method uses unless it is given one."""

from ..fidelity.base import DataFidelity, Sum
from .bad_pixels import BadPixels
from .camera import CameraFaults
from .detector.faults import DetectorFaults
from .detector.scan_error import ScanError
from .detector.sharp_edges import SharpEdges
from .gaps import FillValues
from .noise.terms import SensorNoise


def default_fidelity(noise: DataFidelity | None = None) -> DataFidelity:
    """Each term looks for its own signs in the data, and changes nothing where it finds none.

    `noise` takes the place of the term that reads the sensor's noise.
    """
    outliers = FillValues(), DetectorFaults(), BadPixels()
    return Sum([*outliers, noise or SensorNoise(), SharpEdges(), ScanError(), CameraFaults()])
