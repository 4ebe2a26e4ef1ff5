"""Nikon's ND2."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ddir_torch.extras import import_extra
from ddir_torch.io.header import VoxelSize
from ddir_torch.io.instruments.acquisition import Acquisition, Place, Scenes
from ddir_torch.io.optics import Channel, Optics, mode_named, positive

nd2 = import_extra("nd2", extra="microscopy", purpose="a Nikon ND2 file")


@contextmanager
def opened(path: Path) -> Iterator[Scenes]:
    with nd2.ND2File(path) as file:
        loops = {axis: size for axis, size in file.sizes.items() if axis not in "CYXS"}
        in_frame = {axis: size for axis, size in file.sizes.items() if axis not in loops}

        def read(place: Place) -> np.ndarray:
            number = np.ravel_multi_index([place[axis] for axis in loops], tuple(loops.values()))
            frame = file.read_frame(number).reshape(tuple(in_frame.values()))
            return frame[tuple(place.get(axis, slice(None)) for axis in in_frame)]

        channels = getattr(file.metadata, "channels", None) or []  # the oldest files have none
        is_known = channels[0].volume.axesCalibrated if channels else [False] * 3
        x, y, z = (
            positive(n) if known else None
            for n, known in zip(file.voxel_size(), is_known, strict=True)
        )
        periods = [loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"]
        seconds = positive(periods[0], 1e-3) if periods else None
        whole = Acquisition(
            file.sizes, file.dtype, read, VoxelSize(z, y, x), _optics(channels), seconds
        )
        yield whole.scenes("")


def _optics(channels: list[Any]) -> Optics:
    if not channels:
        return Optics()
    microscope = channels[0].microscope
    return Optics(
        positive(microscope.objectiveNumericalAperture),
        positive(microscope.immersionRefractiveIndex),
        tuple(
            Channel(
                one.channel.name,
                positive(one.channel.emissionLambdaNm),
                mode_named(*one.microscope.modalityFlags),
            )
            for one in channels
        ),
    )
