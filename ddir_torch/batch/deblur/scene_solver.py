"""The call of `reconstruct` for scenes: their operator, and what their file says of the noise."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch.deblur.scene import Scene
from ddir_torch.batch.deblur.settings import Deblurring
from ddir_torch.batch.task import Solved, Solver
from ddir_torch.estimation.default import default_fidelity
from ddir_torch.fidelity.base import DataFidelity
from ddir_torch.tiling.tiles import Window

GAPS = "NaN pixels"


@dataclass(frozen=True)
class SceneSolver:
    """For scenes that share a batch, or for the tiles of one."""

    asked: Deblurring
    solver: Solver
    scenes: Sequence[Scene]

    def blur(self, boundary: str) -> ddir.Blur:
        scene, psfs = self.scenes[0], [np.asarray(scene.psf) for scene in self.scenes]
        psf = psfs[0] if scene.blur.channel_axis is None else np.stack(psfs)
        psf = psf.reshape(psf.shape[-len(scene.shape) :]) if len(psf) == 1 else psf
        z, y, x = scene.blur.voxel_size
        voxel_size = (z, y, x) if scene.is_volume and z and y and x else None
        blur = ddir.Blur(torch.from_numpy(psf), boundary, len(scene.shape), voxel_size)
        return blur.to(self.solver.device)

    def solve(
        self, blur: ddir.Blur, light: torch.Tensor, counted: Window = (), **arguments: Any
    ) -> list[Solved]:
        gaps = self._gaps(light)
        solved = self._in_linear_light.solve(
            blur, **self._arguments(light, gaps, arguments), counted=counted
        )
        counts = [] if gaps is None else gaps[:, :, *counted].flatten(1).count_nonzero(1).tolist()
        for part, count in zip(solved, counts, strict=False):
            part.record["faults"] |= {GAPS: count} if count else {}
        return solved

    def reconstruct(self, blur: ddir.Blur, light: torch.Tensor, **arguments: Any) -> ddir.Result:
        arguments = self._arguments(light, self._gaps(light), arguments)
        return self._in_linear_light.reconstruct(blur, **arguments)

    def _arguments(
        self, light: torch.Tensor, gaps: torch.Tensor | None, given: dict[str, Any]
    ) -> dict[str, Any]:
        arguments: dict[str, Any] = {
            "data": light,
            "image_unit": self.scenes[0].unit,
            "data_unit": [scene.unit / scene.slope for scene in self.scenes],
            "fidelity": self._fidelity,
        }
        arguments |= given
        if gaps is not None:
            weights = ~gaps * given.get("weights", 1.0)
            # A tile may lie wholly in a mosaic's gap, and then it comes out black.
            arguments |= (
                {"weights": weights} if weights.any() else {"data": light.nan_to_num(0, 0, 0)}
            )
        return arguments

    def _gaps(self, light: torch.Tensor) -> torch.Tensor | None:
        if self.scenes[0].encoding.header.dtype.kind != "f":
            return None
        gaps = ~light.isfinite()
        return gaps if gaps.any() else None

    @functools.cached_property
    def _fidelity(self) -> DataFidelity | None:
        """None leaves the choice to the method."""
        if not self.asked.camera:
            return None
        unit = self.scenes[0].unit
        camera: dict[str, Any] = {name: value / unit for name, value in self.asked.camera.items()}
        return default_fidelity(noise=ddir.PoissonGaussian(**camera))

    @functools.cached_property
    def _in_linear_light(self) -> Solver:
        options, to_linear = self.solver.options, self.scenes[0].encoding.to_linear
        if options.bounds is None:
            return self.solver
        low, high = (b if b is None else float(to_linear(np.array(b))) for b in options.bounds)
        return replace(self.solver, options=replace(options, bounds=(low, high)))
