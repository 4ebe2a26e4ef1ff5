"""An image with named axes, in any order, as a stack of pages in the order T, C, Z."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.io.optics import Channel, Optics

Place = dict[str, int]
Scenes = list[tuple[str, Callable[[], "Acquisition"]]]  # each is opened only when it is needed

EMISSION = "λ"  # the axis of a spectral scan, whose steps become channels
_AXES = ("T", "C", EMISSION, "Z", "Y", "X", "S")  # along any other lie separate scenes


@dataclass(frozen=True)
class Acquisition:
    """`read(place)` gives the values along the axes that `place` leaves out, in their order.

    S is the red, green and blue of a colour camera.
    """

    sizes: Mapping[str, int]
    dtype: np.dtype
    read: Callable[[Place], np.ndarray]
    voxel_size: VoxelSize = field(default_factory=VoxelSize)
    optics: Optics = field(default_factory=Optics)
    seconds_apart: float | None = None
    unread: tuple[str, ...] = ("the instrument's other settings",)

    @classmethod
    def of_array(cls, array: Any, axes: Any, **facts: Any) -> "Acquisition":
        def read(place: Place) -> np.ndarray:
            return array[tuple(place.get(axis, slice(None)) for axis in axes)]

        return cls(dict(zip(axes, array.shape, strict=True)), np.dtype(array.dtype), read, **facts)

    def scenes(self, name: str) -> Scenes:
        """One for each stage position, mosaic tile, angle and so on."""
        others = {axis: size for axis, size in self.sizes.items() if axis not in _AXES}
        scenes: Scenes = []
        for indices in np.ndindex(*others.values()):
            place = dict(zip(others, indices, strict=True))
            parts = [f"{axis}{index + 1}" for axis, index in place.items() if others[axis] > 1]
            scenes.append(
                ("-".join(filter(None, [name, *parts])), functools.partial(self._at, place))
            )
        return scenes

    def header(self, native: dict[str, Any]) -> Header:
        sizes, samples = dict.fromkeys(_AXES, 1) | dict(self.sizes), self.sizes.get("S", 1)
        channels, is_axial = sizes["C"] * sizes[EMISSION], self._rows == "Z"
        stack = {"T": sizes["T"], "C": channels, "Z": 1 if is_axial else sizes["Z"]}
        stack = {axis: size for axis, size in stack.items() if size > 1}
        z, y, x = self.voxel_size
        optics = self.optics
        if len(optics.channels) != channels:  # then nothing says which is which
            modes = {channel.mode for channel in optics.channels}
            mode = modes.pop() if len(modes) == 1 else None
            optics = optics._replace(channels=(Channel(mode=mode),) * channels)
        return Header(
            sizes[self._rows],
            sizes["X"],
            self.dtype.newbyteorder("="),
            colours=min(samples, 3),
            extras=max(samples - 3, 0),
            stack_shape=tuple(stack.values()),
            stack_axes="".join(stack),
            model="rgb" if samples > 1 else "grey",
            voxel_size=VoxelSize(None, z, x)
            if is_axial
            else VoxelSize(z if "Z" in stack else None, y, x),
            seconds_apart=self.seconds_apart if "T" in stack else None,
            optics=optics,
            is_axial=is_axial,
            native=native,
            unread=self.unread,
            notes=("it is an xz scan, so its depth is the output's y",) * is_axial,
        )

    def page(self, number: int) -> np.ndarray:
        own = [axis for axis in (self._rows, "X", "S") if axis in self.sizes]
        stack = {axis: self.sizes[axis] for axis in _AXES if axis in self.sizes and axis not in own}
        indices = map(int, np.unravel_index(number, tuple(stack.values())))
        values = np.asarray(self.read(dict(zip(stack, indices, strict=True))))
        stored = [axis for axis in self.sizes if axis in own]
        # A copy, since the file's map is closed later.
        return np.array(
            values.transpose([*map(stored.index, own)]), self.dtype.newbyteorder("="), order="C"
        )

    @property
    def _rows(self) -> str:
        return "Z" if self.sizes.get("Y", 1) == 1 and self.sizes.get("Z", 1) > 1 else "Y"

    def _at(self, scene: Place) -> "Acquisition":
        sizes = {axis: size for axis, size in self.sizes.items() if axis not in scene}
        if "X" not in sizes or math.prod(sizes.get(axis, 1) for axis in "ZY") == 1:
            raise ValueError(f"is no image: its axes are {', '.join(self.sizes)}")
        return replace(self, sizes=sizes, read=lambda place: self.read(place | scene))
