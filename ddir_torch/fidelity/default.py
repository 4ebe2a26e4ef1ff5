"""The fidelity that the default method uses unless it is given one."""

from .bad_pixels import BadPixels
from .base import DataFidelity
from .clipping import Clipping
from .detector import DetectorFaults
from .gaussian import ShadedNoise
from .model_error import ModelError
from .photons import PhotonsOr
from .scan_error import ScanError
from .sharp_edges import SharpEdges


def default_fidelity(
    noise: DataFidelity | None = None, model_error: ModelError | None = None
) -> DataFidelity:
    """Each term looks for its own signs in the data, and changes nothing where it finds none.

    `noise` takes the place of the term that reads the sensor's noise, and `model_error` that of
    the plain `ModelError()`.
    """
    noise = noise or PhotonsOr(ShadedNoise())
    return (
        DetectorFaults()
        + BadPixels()
        + noise
        + SharpEdges()
        + ScanError()
        + Clipping()
        + (model_error or ModelError())
    )
