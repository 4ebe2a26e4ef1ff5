"""Deblurring one tile so that it comes out as it would within the whole scene."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ddir_torch.denoisers.prior import contrast
from ddir_torch.operators.blur import Blur
from ddir_torch.solver.preconditioned import PreconditionedDDIR
from ddir_torch.solver.result import Result
from ddir_torch.tiling.overlaps import width_of
from ddir_torch.tiling.survey import Reader, survey
from ddir_torch.tiling.tiles import Window

GAPS = "NaN pixels"
# A strided prior must meet each pixel as in the whole, so a tile's solve starts at a multiple of
# this. The pixels before that have no share in the blend.
_STRIDE = 4


class TileSolver:
    """Calibrates the fidelity and measures the contrast once, for all tiles of a scene.

    Args:
        reconstruct: as `ddir.reconstruct`, but it takes NaN for a missing sample.
        method: the default method with its options; None if `reconstruct` runs another.
        largest: the shape that the calibration may take.
    """

    def __init__(
        self,
        reconstruct: Callable[..., Result],
        method: PreconditionedDDIR | None,
        blur: Blur,
        read: Reader,
        shape: tuple[int, ...],
        largest: Sequence[int],
    ) -> None:
        psf = blur.psf.cpu().numpy().reshape(-1, *blur.psf.shape[-len(shape) :])
        self._shape, self._psf_shape, self._blur = shape, psf.shape[1:], blur
        self._open_blur = Blur(blur.psf, "open", len(shape), blur.voxel_size)
        flipped = (np.flip(psf, axis) for axis in range(1, psf.ndim))
        self._has_closed_form = (
            method is not None
            and blur.boundary == "symmetric"
            and all(np.allclose(psf, other, atol=1e-3 * psf.max()) for other in flipped)
        )
        gap = max(width_of(psf, -2), width_of(psf, -1))
        sample, values = survey(read, shape, largest, gap)
        self._mean = float(values.mean(dtype=float))
        light = torch.from_numpy(sample[None]).to(blur.psf.device)
        start = reconstruct(self._open_blur, light, iterations=0, max_iterations=None)
        self._solve = functools.partial(reconstruct, fidelity=start.fidelity)
        if method is not None and method.contrast is None:
            # The method measures the contrast after its first data step, which adds some detail.
            seen = light.isfinite()
            whole, before, after = (
                float(contrast(x[None]))
                for x in (torch.from_numpy(values), light[seen], start.image[seen])
            )
            added = max(0, after**2 - before**2) * min(1, whole / before) ** 2
            shared = replace(method, contrast=(whole**2 + added) ** 0.5)
            self._solve = functools.partial(self._solve, method=shared)

    def __call__(self, light: Tensor, window: Window) -> Result:
        """`light` is (1, C, ...), and lies at `window` in the scene."""
        top, left = (-span.start % _STRIDE for span in window[-2:])
        result = self._solved(light[..., top:, left:], window)

        def padded(values: Tensor) -> Tensor:
            return functional.pad(values.expand_as(result.image), (left, 0, top, 0))

        faults = {name: padded(at) for name, at in result.faults.items()}
        return replace(result, image=padded(result.image), faults=faults)

    def _solved(self, light: Tensor, window: Window) -> Result:
        if not (seen := light.isfinite()).any():
            # With one sample at a cut, where it has no share, the method fills it like any gap.
            light = light.clone()
            light[:, :, *(0 if span.start else -1 for span in window)] = self._mean
            return replace(self._solve(self._open_blur, light), faults={GAPS: ~seen})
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
