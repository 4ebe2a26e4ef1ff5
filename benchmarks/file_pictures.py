"""Draws the pictures of the manual's pages on files and on napari, from a simulated stack.

python -m benchmarks.file_pictures docs/files.png
xvfb-run -s "-screen 0 1400x900x24" python -m benchmarks.file_pictures docs/napari.png
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal

import ddir_torch as ddir
from ddir_torch.preparation.optics import microscope_psf

_VOXEL = (250, 80, 80)


def recorded(shape: tuple[int, ...], psf: np.ndarray) -> np.ndarray:
    """Filaments as random walks, on a camera with an offset of 100."""
    random, truth = np.random.default_rng(3), np.zeros(shape)
    for _ in range(14):
        heading = random.normal(size=3) + np.cumsum(random.normal(0, 0.04, (500, 3)), 0)
        steps = heading / np.linalg.norm(heading, axis=1, keepdims=True) * (0.04, 0.3, 0.3)
        places = (np.cumsum(steps, 0) + random.uniform(0.25, 0.75, 3) * shape).astype(int)
        np.add.at(truth, tuple(places[((places >= 0) & (places < shape)).all(1)].T), 600)
    light = signal.fftconvolve(ndimage.gaussian_filter(truth, (0.3, 0.7, 0.7)), psf, "same")
    return (random.poisson(light.clip(0)) + random.normal(100, 2, shape)).astype(np.uint16)


def plot(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        psf = ddir.gaussian_psf(2.0).numpy()[None]
        np.save(stack := Path(folder, "cells.npy"), recorded((1, 128, 128), psf)[0])
        ddir.reconstruct_files(stack, Path(folder, "b.npy"), ddir.Deblurring(sigma=2), plot=True)
        _save(Image.open(Path(folder, "b.npy.ddir-plot.png")), path)


def screenshot(path: Path) -> None:
    import napari
    from qtpy.QtWidgets import QApplication

    viewer = napari.Viewer()
    stack = recorded((12, 112, 112), microscope_psf(1.4, 520, _VOXEL, (23, 63, 63)))
    viewer.add_image(stack, name="cells", scale=np.divide(_VOXEL, 1000), colormap="green")
    _, panel = viewer.window.add_plugin_dock_widget("ddir-torch", "Deconvolve")
    viewer.window.resize(1400, 700)
    panel.optics["na"].value, panel.optics["wavelength"].value = "1.4", "520"
    panel.run.native.click()
    while not panel.run.enabled:
        QApplication.processEvents()
        time.sleep(0.05)
    viewer.dims.ndisplay, viewer.canvas.grid.enabled = 3, True
    viewer.reset_view()
    QApplication.processEvents()
    _save(Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)), path)


def _save(picture: Image.Image, path: Path) -> None:
    picture.thumbnail((1400, 900))
    picture.convert("RGB").quantize(96).save(path, optimize=True)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    (screenshot if target.stem == "napari" else plot)(target)
