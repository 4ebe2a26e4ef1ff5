"""Deblurring one tile so that it comes out as it would within the whole scene."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ddir_torch.estimation.gaps import FILL
from ddir_torch.operators.blur import Blur
from ddir_torch.solver.result import Result, Status
from ddir_torch.tiling.calibration import CALIBRATE_ONLY, Calibration, Reconstruct, opened
from ddir_torch.tiling.gaps import GAPS, enlarged, faded_into
from ddir_torch.tiling.tiles import Window

# A prior that pools must meet each pixel as in the whole, so a solve starts at a multiple of this.
_STRIDE = 8
_CONTEXT = (
    3  # pixels; on simulations they halve the difference between a volume's tiles and its whole
)


def with_context(window: Window, shape: tuple[int, ...]) -> Window:
    """What to read for a volume's tile: a little more in y and x, which the prior looks at."""
    deep, *across = window
    starts = (max(span.start - _CONTEXT, 0) // _STRIDE * _STRIDE for span in across)
    stops = (min(span.stop + _CONTEXT, n) for span, n in zip(across, shape[1:], strict=True))
    return deep, *map(slice, starts, stops)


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

    def __call__(self, light: Tensor, window: Window, kept: Window) -> Result:
        """`light` is (1, C, ...), and lies at `window` in the scene. The result covers `kept`."""
        # A picture's first pixels have no share in the blend, so its solve may start after them.
        top, left = (-span.start % _STRIDE * (len(window) == 2) for span in window[-2:])
        result = self._solved(light[..., top:, left:], window)
        inner = [
            slice(k.start - w.start, k.stop - w.start) for k, w in zip(kept, window, strict=True)
        ]

        def placed(values: Tensor) -> Tensor:
            return functional.pad(values.expand_as(result.image), (left, 0, top, 0))[:, :, *inner]

        image, faults = placed(result.image), {n: placed(at) for n, at in result.faults.items()}
        if not (seen := light[:, :, *inner].isfinite()).all():
            coarse = enlarged(self._found.coarse, self._shape, kept)
            image = faded_into(coarse, image, seen, self._psf_shape)
        share = (image.numel() / light.numel()) ** 0.5
        return replace(
            result,
            image=image,
            faults=faults,
            support=None if result.support is None else placed(result.support),
            residual_norm=share * result.residual_norm,
            delta=share * result.delta,
        )

    def _solved(self, light: Tensor, window: Window) -> Result:
        known = light[seen := light.isfinite()]
        if not len(known) or known.min() == known.max():  # within a gap, a fill or a flat area
            level = torch.full_like(light, float(self._found.coarse.mean()))
            result = self._solve(self._open_blur, level, **CALIBRATE_ONLY)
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
