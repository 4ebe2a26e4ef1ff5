"""The panel: pick a layer, give its PSF or its optics, and run."""

import threading
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from napari.layers import Image
from superqt.utils import create_worker, ensure_main_thread

from ddir_torch.napari.layers import Outcome, Stack, array_of, axes_of, deconvolve, voxel_size_of

_OPTICS = {  # by their names in `Deblurring`: the label, and what an empty field means
    "na": ("NA", "such as 1.4"),
    "wavelength": ("emission, nm", "one, or one for each channel"),
    "immersion_index": ("immersion index", "air, water or oil, by the NA"),
    "pinhole": ("pinhole, AU", "widefield"),
}


class Deconvolve(widgets.Container):
    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer, self._cancelled = viewer, threading.Event()
        self.layer = widgets.ComboBox(label="layer", choices=self._images)
        self.axes = _field("axes", "such as TZYX")
        self.voxel_size = _field("voxel, nm", "Z, Y, X")
        self.psf = widgets.ComboBox(
            label="PSF", choices=lambda _: [("from the optics", None), *self._images(_)]
        )
        self.optics = {name: _field(*texts) for name, texts in _OPTICS.items()}
        self.run = widgets.PushButton(text="Run")
        self.cancel = widgets.PushButton(text="Cancel", enabled=False)
        self.bar = widgets.ProgressBar(label="progress", max=100)
        self.status = widgets.TextEdit(label="status")
        self.status.read_only = True
        fields = self.layer, self.axes, self.voxel_size, self.psf, *self.optics.values()
        super().__init__(widgets=[*fields, self.run, self.cancel, self.bar, self.status])
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.reset_choices)
        self.layer.changed.connect(self._describe_layer)
        self.axes.changed.connect(self._describe_voxel)
        self.psf.changed.connect(self._enable_optics)
        self.run.clicked.connect(self._start)
        self.cancel.clicked.connect(self._cancelled.set)
        self.native.destroyed.connect(self._cancelled.set)
        self._describe_layer()

    def _images(self, _: Any) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, Image)]

    def _describe_layer(self) -> None:
        if self.layer.value is not None:
            self.axes.value = axes_of(self.layer.value)
            self._describe_voxel()

    def _describe_voxel(self) -> None:
        if self.layer.value is not None:
            sides = voxel_size_of(self.layer.value, self.axes.value.upper())
            self.voxel_size.value = ", ".join(f"{side:.5g}" for side in sides)

    def _enable_optics(self) -> None:
        for field in self.optics.values():
            field.enabled = self.psf.value is None

    def _start(self) -> None:
        try:
            arguments = self._arguments()
        except ValueError as error:
            self._fail(error)
            return
        self._cancelled.clear()
        self.run.enabled, self.cancel.enabled, self.bar.value = False, True, 0
        self.status.value, source = "running", self.layer.value
        events = {
            "returned": lambda outcome: self._show(source, outcome),
            "errored": self._fail,
            "finished": self._finish,
        }
        self._worker = create_worker(self._work, *arguments, _connect=events, _start_thread=True)

    def _arguments(self) -> tuple[Stack, Stack | None, dict[str, Any]]:
        if (layer := self.layer.value) is None:
            raise ValueError("open an image first")
        stack = Stack(array_of(layer), self.axes.value.upper(), _numbers(self.voxel_size))
        if (bead := self.psf.value) is not None:
            axes = "CZYX" if bead.ndim == 4 else axes_of(bead)
            return stack, Stack(array_of(bead), axes, voxel_size_of(bead, axes)), {}
        optics: dict[str, Any] = {name: _numbers(field) for name, field in self.optics.items()}
        if not (optics["na"] and optics["wavelength"] and stack.voxel_size):
            raise ValueError("pick a PSF layer, or give the NA, the emission and the voxel size")
        for name in optics.keys() - {"wavelength"}:
            if len(optics[name]) > 1:
                raise ValueError(
                    f"{self.optics[name].label} takes one number, with a decimal point"
                )
            optics[name] = optics[name][0] if optics[name] else None
        return stack, None, optics

    def _work(self, stack: Stack, psf: Stack | None, optics: dict[str, Any]) -> Outcome | None:
        try:
            return deconvolve(stack, psf, optics, self._progress)
        except KeyboardInterrupt:
            return None

    def _progress(self, share: float) -> None:
        if self._cancelled.is_set():
            raise KeyboardInterrupt
        self._move_bar(round(100 * share))

    @ensure_main_thread
    def _move_bar(self, percent: int) -> None:
        self.bar.value = percent

    def _show(self, source: Image, outcome: Outcome | None) -> None:
        if outcome is None:
            self.status.value = "cancelled"
            return
        names = "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"
        place = {name: getattr(source, name) for name in names}
        image = (
            outcome.image.clip(0, 255).round().astype(np.uint8)
            if source.rgb and source.dtype == np.uint8
            else outcome.image
        )
        self._viewer.add_image(
            image,
            name=f"{source.name}, deconvolved",
            rgb=source.rgb,
            colormap=source.colormap,
            metadata={"ddir": outcome.record},
            **place,
        )
        self._viewer.add_labels(
            outcome.support, name=f"{source.name}, support", opacity=0.5, **place
        )
        self.status.value = outcome.summary

    def _fail(self, error: Exception) -> None:
        self.status.value = f"failed: {error}"

    def _finish(self) -> None:
        self.run.enabled, self.cancel.enabled = True, False


def _field(label: str, hint: str) -> widgets.LineEdit:
    field = widgets.LineEdit(label=label)
    field.native.setPlaceholderText(hint)
    return field


def _numbers(field: widgets.LineEdit) -> tuple[float, ...]:
    try:
        return tuple(map(float, field.value.replace(",", " ").split()))
    except ValueError:
        raise ValueError(f"{field.label} takes numbers, not {field.value!r}") from None
