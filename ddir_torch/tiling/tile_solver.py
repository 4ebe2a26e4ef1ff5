"""Deblurring one tile so that it comes out as it would within the whole scene."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ddir_torch.estimation.gaps import FILL
from ddir_torch.operators.blur import Blur
from ddir_torch.solver.result import Result, Status
from ddir_torch.tiling.calibration import Calibration, Reconstruct, opened
from ddir_torch.tiling.gaps import GAPS, enlarged, faded_into
from ddir_torch.tiling.tiles import Window

# A strided prior must meet each pixel as in the whole, so a tile's solve starts at a multiple of
# this. The pixels before that have no share in the blend.
_STRIDE = 4


class TileSolver:
    """For a scene of this `shape`, with a `reconstruct` that applies what was `found` in it.

    `is_default_method` says that it has an exact data step for some boundaries.
    """

    def __init__(
        self,
        reconstruct: Reconstruct,
        is_default_method: bool,
        blur: Blur,
        shape: tuple[int, ...],
        found: Calibration,
    ) -> None:
        psf = blur.psf.cpu().numpy().reshape(-1, *blur.psf.shape[-len(shape) :])
        self._solve, self._blur, self._open_blur = reconstruct, blur, opened(blur)
        self._shape, self._psf_shape, self._found = shape, psf.shape[1:], found
        flipped = (np.flip(psf, axis) for axis in range(1, psf.ndim))
        self._has_closed_form = (
            is_default_method
            and blur.boundary == "symmetric"
            and all(np.allclose(psf, other, atol=1e-3 * psf.max()) for other in flipped)
        )

    def __call__(self, light: Tensor, window: Window) -> Result:
        """`light` is (1, C, ...), and lies at `window` in the scene."""
        top, left = (-span.start % _STRIDE for span in window[-2:])
        light = light[..., top:, left:]
        result = self._solved(light, window)
        if not (seen := light.isfinite()).all():  # a wide gap is filled from all around it
            coarse = enlarged(self._found.coarse, self._shape, window)[..., top:, left:]
            result = replace(result, image=faded_into(coarse, result.image, seen, self._psf_shape))

        def padded(values: Tensor) -> Tensor:
            return functional.pad(values.expand_as(result.image), (left, 0, top, 0))

        faults = {name: padded(at) for name, at in result.faults.items()}
        return replace(result, image=padded(result.image), faults=faults)

    def _solved(self, light: Tensor, window: Window) -> Result:
        known = light[seen := light.isfinite()]
        if not len(known) or known.min() == known.max():  # within a gap, a fill or a flat area
            level = torch.full_like(light, float(self._found.coarse.mean()))
            result = self._solve(self._open_blur, level, iterations=0, max_iterations=None)
            return replace(
                result,
                image=light.where(seen, level),
                residual_norm=0 * result.residual_norm,
                delta=0 * result.delta,
                status=torch.full_like(result.status, Status.NOISE_LEVEL_REACHED),
                faults={GAPS: ~seen, FILL: torch.isin(light, light.new_tensor(self._found.fills))},
            )
        if light.shape[2:] == self._shape:
            return self._solve(self._blur, light)
        if self._blur.boundary in ("open", "circular"):  # a circle would close in another tile
            return self._solve(self._open_blur, light)
        # The boundary rule is false where the tile was cut, so ignore the data that it reaches.
        trusted = torch.zeros_like(light, dtype=torch.bool)
        trusted[:, :, *map(_uncut, window, self._shape, self._psf_shape)] = True
        first = self._solve(self._blur, light, weights=trusted.float())
        if not self._has_closed_form:
            return first
        # Weights cost the exact data step. Data that obey the rule at the cuts give it back.
        return self._solve(self._blur, light.where(trusted, self._blur(first.image)))


def _uncut(span: slice, length: int, psf_side: int) -> slice:
    reach = psf_side // 2 + 1
    return slice(reach if span.start else 0, -reach if span.stop < length else None)
