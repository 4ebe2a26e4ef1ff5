"""What a CT run is asked to do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ddir_torch.batch.settings import Location


@dataclass(frozen=True, kw_only=True)
class Tomography:
    """Reconstruct the slices of parallel-beam scans.

    angles: degrees, as a sequence, a file, or "START:STOP[:COUNT]" with STOP left out. By
        default an HDF5 scan's own, and "0:180" for sinograms.
    center: the rotation axis in detector cells from 0. By default it is found in each scan.
    every: use every n-th projection.
    size: the slices' side in pixels; by default the number of detector cells.
    squared: the data are squared line integrals (phase retrieval).
    fbp: use filtered back-projection, not an iterative method.
    """

    angles: Location | Sequence[float] | np.ndarray | torch.Tensor | None = None
    center: float | None = None
    every: int = 1
    size: int | None = None
    squared: bool = False
    fbp: bool = False

    def __post_init__(self) -> None:
        for name, value in (("every", self.every), ("size", self.size)):
            if value is not None and value < 1:
                raise ValueError(f"{name} must be 1 or more, not {value}")
        if self.center is not None and not math.isfinite(self.center):
            raise ValueError(f"center must be a finite number, not {self.center}")
