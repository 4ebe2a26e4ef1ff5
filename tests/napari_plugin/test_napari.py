"""The plugin. The tests with a viewer need napari, pytest-qt and a display, such as Xvfb."""

import os
import sys
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from ddir_torch.napari.layers import Stack, axes_of, deconvolve, voxel_size_of


def recorded(shape=(10, 40, 40)):
    truth = np.zeros(shape)
    truth[..., 5, 8::12, 8::12] = 2e4
    light = ndimage.gaussian_filter(truth, 1.2, axes=(-3, -2, -1))
    return np.random.default_rng(0).poisson(light + 20).astype(np.uint16)


def bead():
    return ndimage.gaussian_filter(np.pad(np.full((1, 1, 1), 1e6), 6), 1.2) + 50


@pytest.mark.parametrize(
    ("labels", "scale", "unit", "axes", "voxel"),
    [
        (("-3", "-2", "-1"), (1, 1, 1), "pixel", "ZYX", ()),
        (("-3", "-2", "-1"), (0.3, 0.1, 0.1), "pixel", "ZYX", (300, 100, 100)),
        (("time", "y", "x"), (5, 80, 80), "nanometer", "TYX", (80, 80)),
        (("z", "c", "y", "x"), (2, 1, 1, 1), "micrometer", "ZCYX", (2000, 1000, 1000)),
    ],
)
def test_a_layers_axes_and_voxel_size(labels, scale, unit, axes, voxel):
    layer = SimpleNamespace(
        axis_labels=labels, ndim=len(scale), scale=scale, units=[unit] * len(scale)
    )
    assert (axes_of(layer), voxel_size_of(layer, axes)) == (axes, pytest.approx(voxel))


def test_a_layer_is_deconvolved_with_a_beads_layer():
    data, shares = recorded(), []
    outcome = deconvolve(Stack(data, "ZYX", ()), Stack(bead(), "ZYX", ()), {}, shares.append)
    assert outcome.image.shape == outcome.support.shape == data.shape
    assert outcome.image[5, 20, 20] > 5 * data[5, 20, 20]
    assert (outcome.support[5, 20, 20], outcome.support[0, 0, 0]) == (1, 0)
    assert (len(shares) > 5, shares == sorted(shares), shares[-1]) == (True, True, pytest.approx(1))
    with pytest.raises(ValueError, match="do not fit the shape"):
        deconvolve(Stack(data, "YX", ()), None, {"sigma": 1}, print)


@pytest.fixture
def panel(request):
    for module in ("napari", "pytestqt"):
        pytest.importorskip(module)
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        pytest.skip("no display; run it under xvfb-run")
    viewer = request.getfixturevalue("make_napari_viewer")()
    manifest = pytest.importorskip("npe2").PluginManifest.from_file(
        files("ddir_torch.napari") / "napari.yaml"
    )
    request.getfixturevalue("npe2pm").register(manifest)
    _, widget = viewer.window.add_plugin_dock_widget("ddir-torch", "Deconvolve")
    viewer.add_image(recorded(), name="cells", scale=(0.25, 0.09, 0.09), translate=(0, 3, 4))
    qtbot = request.getfixturevalue("qtbot")

    def run():
        widget.run.native.click()
        return lambda: qtbot.waitUntil(lambda: widget.run.enabled, timeout=120_000)

    return viewer, widget, run


def test_the_panel_adds_the_result_and_the_support_in_the_background(panel):
    viewer, widget, run = panel
    assert (widget.axes.value, widget.voxel_size.value) == ("ZYX", "250, 90, 90")
    run()()
    assert "give the NA" in widget.status.value
    widget.optics["na"].value, widget.optics["wavelength"].value = "1.4", "520"
    wait = run()
    assert (len(viewer.layers), widget.cancel.enabled) == (1, True)
    wait()
    source, image, support = viewer.layers
    assert (image.name, support.name) == ("cells, deconvolved", "cells, support")
    np.testing.assert_allclose([image.scale, support.translate], [source.scale, source.translate])
    assert image.data.max() > 2 * source.data.max()
    assert "NA 1.4" in image.metadata["ddir"]["psf"]
    assert "stopped at iteration" in widget.status.value


def test_a_run_is_cancelled_and_a_failure_is_shown(panel):
    viewer, widget, run = panel
    widget.psf.value = viewer.add_image(bead(), name="bead")
    wait = run()
    widget.cancel.native.click()
    wait()
    assert (widget.status.value, len(viewer.layers)) == ("cancelled", 2)
    widget.psf.value = viewer.add_image(np.zeros((9, 9, 9)), name="dark")
    run()()
    assert "no light" in widget.status.value
