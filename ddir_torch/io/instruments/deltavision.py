"""DeltaVision's files. They name their objective by its number in a catalogue."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ddir_torch.extras import import_extra
from ddir_torch.io.header import VoxelSize
from ddir_torch.io.instruments.acquisition import Acquisition, Scenes
from ddir_torch.io.optics import WIDEFIELD, Channel, Optics, index_of, positive

mrc = import_extra("mrc", extra="microscopy", purpose="a DeltaVision file")


@contextmanager
def opened(path: Path) -> Iterator[Scenes]:
    with mrc.DVFile(path) as file:
        stated = file.hdr
        lens = importlib.import_module("mrc.lenses").D.get(stated.lens_num, {})
        wavelengths = (positive(getattr(stated, f"wave{n + 1}", None)) for n in range(stated.nc))
        optics = Optics(
            positive(lens.get("lensNA")),
            index_of(lens.get("immersion")),
            tuple(Channel(wavelength_nm=nm, mode=WIDEFIELD) for nm in wavelengths),
        )
        voxel_size = VoxelSize(*map(positive, (stated.dz, stated.dy, stated.dx)))
        whole = Acquisition.of_array(file.data, file.axes, voxel_size=voxel_size, optics=optics)
        yield whole.scenes("")
