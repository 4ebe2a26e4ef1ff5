"""MRC, as electron microscopes write it. It states no optics."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ddir_torch.extras import import_extra
from ddir_torch.io.header import VoxelSize
from ddir_torch.io.instruments.acquisition import Acquisition, Scenes
from ddir_torch.io.optics import positive

mrcfile = import_extra("mrcfile", extra="microscopy", purpose="an MRC file")

_MICROMETRES = 1e-4  # in an ångström


@contextmanager
def opened(path: Path) -> Iterator[Scenes]:
    # Permissive, since older programs leave out the format's marks.
    with warnings.catch_warnings(action="ignore"):
        file = mrcfile.mmap(path, permissive=True)
    with file:
        if file.data is None:
            raise ValueError("is cut short or damaged: it holds fewer values than it declares")
        sides = (float(file.voxel_size[axis]) for axis in "zyx")  # 1 stands for none
        voxel_size = VoxelSize(*(positive(side * (side != 1), _MICROMETRES) for side in sides))
        axes = "TZYX"[-file.data.ndim :]
        yield Acquisition.of_array(file.data, axes, voxel_size=voxel_size).scenes("")
