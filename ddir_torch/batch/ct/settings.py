"""What a CT run is asked to do."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ddir_torch.batch.settings import Location
from ddir_torch.operators.fbp import WINDOWS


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
    cone: the slices are the rows of a cone beam's detector.
    tilt: degrees by which the axis leans on the detector, towards higher cells in later rows.
    orbit_row: the detector row in the plane of a cone's orbit, from 0.
    beam_hardening: "auto", or the coefficients of p, p², … that make line integrals p linear.
    delta_beta: the sample's δ/β, which switches Paganin's filter on.
    energy, propagation_distance: for that filter, in keV and millimetres.
    filter: the window of filtered back-projection; by default "ramp".
    bin: average this many cells by as many rows. `center` and `orbit_row` stay the file's own.
    units: "mm" for attenuation per millimetre; by default "pixel".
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
    tilt: float | None = None
    orbit_row: float | None = None
    beam_hardening: str | Sequence[float] | None = None
    delta_beta: float | None = None
    energy: float | None = None
    propagation_distance: float | None = None
    filter: str | None = None
    bin: int = 1
    units: str = "pixel"

    def __post_init__(self) -> None:
        for name, value in (("every", self.every), ("size", self.size), ("bin", self.bin)):
            if value is not None and value < 1:
                raise ValueError(f"{name} must be 1 or more, not {value}")
        for name, place in (("center", self.center), ("--orbit-row", self.orbit_row)):
            if place is not None and not math.isfinite(place):
                raise ValueError(f"{name} must be a finite number, not {place}")
        if not abs(self.tilt or 0) < 90:
            raise ValueError(f"--tilt must be between -90 and 90 degrees, not {self.tilt}")
        self._check_lengths()
        self._check_choices()
        self.chosen_slices()
        self.hardening_coefficients()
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

    def hardening_coefficients(self) -> tuple[float, ...] | None:
        """None unless they were given."""
        given: Any = self.beam_hardening
        if given is None or (isinstance(given, str) and given.strip().lower() == "auto"):
            return None
        try:
            listed = (
                re.split(r"\s*,\s*|\s+", given.strip(" []()")) if isinstance(given, str) else given
            )
            coefficients = tuple(map(float, listed))
        except (TypeError, ValueError):
            coefficients = ()
        if not (coefficients and coefficients[0] > 0 and all(map(math.isfinite, coefficients))):
            raise ValueError(
                "--beam-hardening takes auto, or the coefficients of p, p², … with the first above "
                f"0, such as 1,0.2,0.01, and not {given!r}"
            )
        return coefficients

    def _check_choices(self) -> None:
        if self.filter is not None and not self.fbp:
            raise ValueError("--filter belongs to --method fbp")
        if self.filter is not None and self.filter not in WINDOWS:
            raise ValueError(f"--filter takes {', '.join(WINDOWS)}, and not {self.filter!r}")
        if self.units not in ("pixel", "mm"):
            raise ValueError(f"--units takes pixel or mm, and not {self.units!r}")
        if self.delta_beta is None and (self.energy or self.propagation_distance):
            flag = "--energy" if self.energy else "--propagation-distance"
            raise ValueError(f"{flag} belongs to Paganin's filter, so add --delta-beta")
        if self.squared and (self.delta_beta or self.beam_hardening is not None):
            flag = "--delta-beta" if self.delta_beta else "--beam-hardening"
            raise ValueError(f"--squared is the paper's model, and {flag} is not for its data")

    def _check_lengths(self) -> None:
        if (self.source_distance is None) != (self.detector_distance is None):
            raise ValueError("give both --source-distance and --detector-distance, or neither")
        for flag, length in (
            ("--source-distance", self.source_distance),
            ("--cell-size", self.cell_size),
            ("--delta-beta", self.delta_beta),
            ("--energy", self.energy),
            ("--propagation-distance", self.propagation_distance),
        ):
            if length is not None and not 0 < length < math.inf:
                raise ValueError(f"{flag} must be above 0, not {length}")
        if not 0 <= (self.detector_distance or 0) < math.inf:
            raise ValueError(f"--detector-distance must be 0 or more, not {self.detector_distance}")
