"""Deblurring one tile so that it comes out as it would within the whole scene."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch.deblur.scene_solver import SceneSolver
from ddir_torch.batch.deblur.survey import survey
from ddir_torch.batch.task import Solved
from ddir_torch.tiling.tiles import Window


class TileSolver:
    """Calibrates the fidelity and measures the contrast once, for all tiles of a scene."""

    def __init__(self, solver: SceneSolver, tile_shape: tuple[int, ...]) -> None:
        [scene] = solver.scenes
        psf = np.asarray(scene.psf)
        self._solver, self._shape, self._psf_shape = solver, scene.shape, psf.shape[1:]
        self._blur, self._open_blur = solver.blur(solver.asked.boundary), solver.blur("open")
        axes = range(1, len(scene.shape) + 1)
        self._has_closed_form = (
            solver.solver.is_default_method
            and solver.asked.boundary == "symmetric"
            and all(np.allclose(psf, np.flip(psf, axis), atol=1e-3 * psf.max()) for axis in axes)
        )
        sample, mean, variance = survey(scene, tile_shape)

        def shared(variance: float) -> dict[str, Any]:
            if not solver.solver.is_default_method:
                return {}
            contrast = float(max(4 * math.sqrt(variance), 1e-4 * abs(mean)))
            method = solver.solver.options.method or ddir.PreconditionedDDIR()
            return {"method": replace(method, contrast=contrast)}

        light = torch.from_numpy(sample[None]).to(solver.solver.device)
        start = solver.reconstruct(
            self._open_blur, light, iterations=0, max_iterations=None, **shared(variance)
        )
        # The method measures the contrast after its first data step, which adds some detail.
        seen = light.isfinite()
        before, after = (
            float(x[seen].var(correction=0)) if seen.any() else 0 for x in (light, start.image)
        )
        added = max(0, after - before) * min(1, variance / before if before else 1)
        self._arguments = {"fidelity": start.fidelity, **shared(variance + added)}

    def __call__(self, light: torch.Tensor, window: Window, counted: Window) -> Solved:
        """`light` is (C, ...), and lies at `window` in the scene."""
        light, blur = light[None], self._blur
        if light.shape[2:] == self._shape:
            return self._solve(blur, light, counted)
        if blur.boundary in ("open", "circular"):  # a circle would close in another tile
            return self._solve(self._open_blur, light, counted)
        # The boundary rule is false where the tile was cut, so ignore the data that it reaches.
        trusted = torch.zeros_like(light, dtype=torch.bool)
        trusted[:, :, *map(_uncut, window, self._shape, self._psf_shape)] = True
        first = self._solve(blur, light, counted, weights=trusted.float())
        if not self._has_closed_form:
            return first
        # Weights cost the exact data step. Data that obey the rule at the cuts give it back.
        second = self._solve(blur, light.where(trusted, blur(first.image[None])), counted)
        second.record["seconds"] += first.record["seconds"]
        return second

    def _solve(self, blur: ddir.Blur, light: torch.Tensor, counted: Window, **more: Any) -> Solved:
        [tile] = self._solver.solve(blur, light, counted, **self._arguments, **more)
        return tile


def _uncut(span: slice, length: int, psf_side: int) -> slice:
    reach = psf_side // 2 + 1
    return slice(reach if span.start else 0, -reach if span.stop < length else None)
