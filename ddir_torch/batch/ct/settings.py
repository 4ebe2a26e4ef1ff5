"""What a CT run is asked to do."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ddir_torch.batch.settings import Location


@dataclass(frozen=True, kw_only=True)
class Tomography:
    """Reconstruct CT scans. What is left out is read from each file, or found in its data.

    angles: degrees, as a sequence, a file, or "START:STOP[:COUNT]" with STOP left out.
    center: the rotation axis in detector cells from 0.
    every: use every n-th projection.
    size: the slices' side in pixels; by default that of the field of view.
    squared: the data are squared line integrals (phase retrieval).
    fbp: use filtered back-projection, not an iterative method.
    flats, darks: pictures of the open beam and of no beam: files, a folder, or another scan.
    counts: True if the data are counts, False if they are line integrals.
    projections: True if pages, or a folder's files, are projections; False for sinograms.
    slices: "A:B", for the slices from A up to, but without, B.
    source_distance, detector_distance: from the axis, for a fan beam in each slice.
    cell_size: on the detector, in the distances' unit. The output states it as millimetres.
    cone: the slices are the rows of a cone beam's detector, centred on the orbit's plane.
    """

    angles: Location | Sequence[float] | np.ndarray | torch.Tensor | None = None
    center: float | None = None
    every: int = 1
    size: int | None = None
    squared: bool = False
    fbp: bool = False
    flats: Location | Sequence[Location] | None = None
    darks: Location | Sequence[Location] | None = None
    counts: bool | None = None
    projections: bool | None = None
    slices: str | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    cell_size: float | None = None
    cone: bool = False

    def __post_init__(self) -> None:
        for name, value in (("every", self.every), ("size", self.size)):
            if value is not None and value < 1:
                raise ValueError(f"{name} must be 1 or more, not {value}")
        if self.center is not None and not math.isfinite(self.center):
            raise ValueError(f"center must be a finite number, not {self.center}")
        self._check_lengths()
        self.chosen_slices()
        has_fields = self.flats is not None or self.darks is not None
        if has_fields and self.counts is False:
            raise ValueError("--flats and --darks correct counts, so leave out --line-integrals")
        if self.squared and (has_fields or self.counts or self.cone):
            raise ValueError("--squared is for sinograms, not for counts or a cone beam")

    def field_paths(self, name: str) -> list[Path]:
        """Those of "flats" or "darks"."""
        given = getattr(self, name)
        return list(map(Path, [given] if isinstance(given, str | os.PathLike) else given or ()))

    def chosen_slices(self) -> slice:
        if self.slices is None:
            return slice(None)
        ends = re.fullmatch(r"(-?\d+)?:(-?\d+)?", str(self.slices).strip())
        if not ends:
            raise ValueError(f"--slices takes A:B, such as 100:102, and not {self.slices!r}")
        return slice(*(None if end is None else int(end) for end in ends.groups()))

    def _check_lengths(self) -> None:
        if (self.source_distance is None) != (self.detector_distance is None):
            raise ValueError("give both --source-distance and --detector-distance, or neither")
        for flag, length in (
            ("--source-distance", self.source_distance),
            ("--cell-size", self.cell_size),
        ):
            if length is not None and not 0 < length < math.inf:
                raise ValueError(f"{flag} must be above 0, not {length}")
        if not 0 <= (self.detector_distance or 0) < math.inf:
            raise ValueError(f"--detector-distance must be 0 or more, not {self.detector_distance}")
