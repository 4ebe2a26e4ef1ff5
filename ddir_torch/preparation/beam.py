"""A scanner's lengths, from what its file states and what the user gave."""

import math
from typing import NamedTuple

from ..io.scans import Setup

_NEARLY_PARALLEL = 0.25  # cells, by which a ray may stray from a parallel one within the sample
_BEAMLINE = 10_000  # millimetres; no laboratory has its source that far
_OPTICS = 0.1  # a larger mismatch of the two pixel sizes is a lens behind the scintillator


class Beam(NamedTuple):
    """As `Radon.for_scan` takes it. For parallel rays, `source_distance` is None."""

    source_distance: float | None
    detector_distance: float
    cell_size: float

    @property
    def reach(self) -> float | None:
        """From the source to the detector, in cells."""
        if self.source_distance is None:
            return None
        return (self.source_distance + self.detector_distance) / self.cell_size


def magnification(setup: Setup) -> float:
    return 1 + (setup.detector_distance or 0) / (setup.source_distance or math.inf)


def completed(stated: Setup, given: Setup, cells: int, binning: int) -> Setup:
    """With both sizes of a binned cell, if either is known, and no source too far to matter.

    `given` goes before `stated`. `cells` is their number after binning.
    """
    setup = stated._replace(**{k: v for k, v in given._asdict().items() if v is not None})
    zoom, cell, pixel = magnification(setup), setup.cell_size, stated.pixel_size
    if pixel and not given.cell_size:
        is_corrected = given.source_distance is not None and stated.source_distance is not None
        own_zoom = magnification(stated) if is_corrected else zoom
        if not cell or abs(cell / (pixel * own_zoom) - 1) > _OPTICS:
            cell = pixel * own_zoom
    cell = cell and cell * binning
    distance = setup.propagation_distance
    if given.propagation_distance or (not distance and setup.detector_distance):
        distance = (given.propagation_distance or setup.detector_distance or 0) / zoom
    setup = setup._replace(
        cell_size=cell,
        pixel_size=cell and cell / zoom,
        propagation_distance=distance,
        is_cone=stated.is_cone or given.is_cone,
    )
    source = setup.source_distance
    if source and given.source_distance and not cell:  # the distances are then in cells
        detector = (setup.detector_distance or 0) / binning
        return setup._replace(source_distance=source / binning, detector_distance=detector)
    if source is None or given.source_distance is not None:
        return setup
    is_far = source > _BEAMLINE
    if setup.pixel_size:
        is_far = cells**2 * setup.pixel_size / (8 * source) < _NEARLY_PARALLEL
    if is_far and not given.is_cone:
        return setup._replace(source_distance=None, is_cone=False)
    if not cell or not (pixel or setup.detector_distance is not None):
        raise ValueError(
            f"states a source {source:g} mm away, but not the size of a pixel at the sample; give "
            "--source-distance, --detector-distance and --cell-size"
        )
    return setup._replace(detector_distance=setup.detector_distance or 0.0)


def beam_of(setup: Setup) -> Beam:
    distance = setup.source_distance
    return Beam(distance, (distance and setup.detector_distance) or 0.0, setup.cell_size or 1.0)
