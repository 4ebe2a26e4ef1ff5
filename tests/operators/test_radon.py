import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.transform import iradon, radon
from torch.utils._python_dispatch import TorchDispatchMode

import ddir_torch as ddir
from ddir_torch.kernels import dispatch
from ddir_torch.kernels.projection import reference as projection_reference

ANGLES = np.array([0, 1, 30, 45, 90, 117.5, 180, 270, -20, 400])
FILTERS = ["ramp", "shepp-logan", "cosine", "hamming", "hann"]


def evenly(count, span=180):
    return np.arange(count) * span / count


def distance(shape, row, column):
    rows, columns = np.indices(shape)
    return torch.tensor(np.hypot(rows - row, columns - column))


def spot(shape, row, column, width=1.5):
    return torch.exp(-0.5 * (distance(shape, row, column) / width) ** 2)


def centroids(rows):
    return ((rows * torch.arange(rows.shape[-1])).sum(-1) / rows.sum(-1)).numpy()


@pytest.mark.parametrize("shape", [(32, 32), (33, 33), (17, 19), (20, 45), (40, 9), (1, 12)])
def test_equals_scikit_image(shape, device):
    image = torch.rand(shape, dtype=torch.float64)
    expected = radon(image.numpy(), ANGLES, circle=False).T
    sinogram = ddir.Radon(shape, ANGLES)(image.to(device)).cpu().numpy()
    np.testing.assert_allclose(sinogram, expected, rtol=0, atol=1e-10, strict=True)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    detectors=st.integers(1, 60),
    place=st.floats(0, 1),
    spacing=st.sampled_from([0.4, 1, 2.5]),
    source=st.sampled_from([None, 60, 500]),
)
def test_any_geometry_has_an_exact_adjoint(shape, detectors, place, spacing, source):
    geometry = {"center": place * (detectors - 1), "spacing": spacing, "source_distance": source}
    scanner = ddir.Radon(shape, ANGLES, detectors=detectors, **geometry)
    image, data = torch.rand(shape).double(), torch.rand(len(ANGLES), detectors).double()
    left, right = (scanner(image) * data).sum(), (image * scanner.adjoint(data)).sum()
    assert left.item() == pytest.approx(right.item(), rel=1e-12)


@pytest.mark.parametrize(
    ("shape", "geometry"),
    [
        ((48, 48), {"detectors": 30}),
        ((48, 48), {"detectors": 31}),
        ((33, 50), {}),
        ((50, 33), {"detectors": 60, "center": 24.3}),
        ((48, 48), {"spacing": 0.5}),
        ((48, 48), {"spacing": 1.7}),
        ((48, 48), {"axis": (20.5, 27.25)}),
    ],
)
def test_a_point_lands_where_it_belongs(shape, geometry):
    scanner = ddir.Radon(shape, ANGLES, **geometry)
    row, column = geometry.get("axis", (shape[0] // 2, shape[1] // 2))
    offsets = 6.4 * np.cos(np.deg2rad(ANGLES)) + 3.7 * np.sin(np.deg2rad(ANGLES))
    center = geometry.get("center", scanner.detectors // 2)
    found = centroids(scanner(spot(shape, row - 3.7, column + 6.4)))
    np.testing.assert_allclose(found, center + offsets / geometry.get("spacing", 1), atol=0.1)


@pytest.mark.parametrize(("count", "spacing"), [(-1, 1.0), (45, 1.0), (64, 0.5)])
def test_torch_radon_geometry(count, spacing):
    angles = np.deg2rad(ANGLES)
    with warnings.catch_warnings(action="error"):
        scanner = ddir.Radon.from_torch_radon(32, angles, count, spacing)
    sinogram, cells = scanner(spot((32, 32), 15.5 - 3, 15.5 + 5)), max(count, 32)
    assert sinogram.shape == (len(angles), cells)
    positions = (centroids(sinogram) - cells / 2 + 0.5) * spacing
    np.testing.assert_allclose(positions, 5 * np.cos(angles) + 3 * np.sin(angles), atol=0.05)


def test_fan_beam_gives_the_line_integrals_of_a_gaussian():
    scanner = ddir.Radon(64, ANGLES, source_distance=70, detector_distance=40, spacing=1.5)
    turn = np.exp(1j * np.deg2rad(ANGLES))[:, None]  # points are x + iy, with y up
    source = -70j * turn
    cells = (1.5 * (np.arange(scanner.detectors) - scanner.center) + 40j) * turn
    miss = ((9 + 5j - source) / (cells - source) * abs(cells - source)).imag
    expected = 4 * math.sqrt(2 * math.pi) * np.exp(-0.5 * (miss / 4) ** 2)
    np.testing.assert_allclose(scanner(spot((64, 64), 32 - 5, 32 + 9, 4)), expected, atol=0.08)


@pytest.mark.parametrize("name", FILTERS)
def test_fbp_equals_scikit_image(name, device):
    scanner = ddir.Radon(45, evenly(40))
    sinogram = scanner(spot((45, 45), 15, 26, 2))
    expected = iradon(sinogram.numpy().T, evenly(40), 45, name, circle=False)
    # scikit-image's Hann and Hamming windows are off centre by half a frequency bin.
    tolerance = 2e-3 if name in ("hann", "hamming") else 1e-4
    inside = np.s_[1:-1, 1:-1]  # at the corners, scikit-image's filtered rows have ended
    image = scanner.fbp(sinogram.to(device), name).cpu()
    np.testing.assert_allclose(image[inside], expected[inside], atol=tolerance)


@pytest.mark.parametrize(
    ("shape", "angles", "geometry"),
    [
        ((32, 32), evenly(8), {}),
        ((65, 65), evenly(30), {}),
        ((200, 200), evenly(100), {}),
        ((48, 70), evenly(60), {}),
        ((64, 64), evenly(60, 360), {}),
        ((64, 64), np.linspace(0, 180, 31), {}),
        ((64, 64), np.arange(50) * 111.246, {}),
        ((64, 64), evenly(60), {"detectors": 60, "center": 27.4}),
        ((64, 64), evenly(60), {"spacing": 0.5}),
        ((64, 64), evenly(60), {"spacing": 2.0}),
        ((64, 64), evenly(120, 360), {"source_distance": 80, "detector_distance": 50}),
    ],
)
def test_fbp_of_a_disc_is_one_inside(shape, angles, geometry):
    radius = distance(shape, shape[0] // 2, shape[1] // 2) / min(shape)
    disc = ((0.35 - radius) * min(shape) + 0.5).clamp(0, 1)
    scanner = ddir.Radon(shape, angles, **geometry)
    sinogram, inside = scanner(disc), radius < 0.22
    assert abs(scanner.fbp(sinogram)[inside].mean() - 1) < 0.005
    # The bare ramp passes the ripple of the disc's pixel edges, as scikit-image's does.
    assert (scanner.fbp(sinogram, "hann")[inside] - 1).abs().max() < 0.02


@pytest.mark.parametrize("geometry", [{"center": 30.6}, {"source_distance": 50}])
def test_fbp_puts_a_spot_back(geometry):
    image, scanner = spot((48, 48), 14, 31, 3), ddir.Radon(48, evenly(120, 360), **geometry)
    assert ddir.relative_error(scanner.fbp(scanner(image)), image) < 0.05


def test_fbp_is_differentiable():
    scanner = ddir.Radon(9, ANGLES)
    sinogram = scanner(torch.rand(9, 9).double()).requires_grad_()
    assert torch.autograd.gradcheck(scanner.fbp, sinogram, fast_mode=True)


class LargestTensor(TorchDispatchMode):
    bytes = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        if isinstance(out, torch.Tensor):
            self.bytes = max(self.bytes, out.untyped_storage().nbytes())
        return out


def test_the_plain_path_needs_little_memory_for_a_large_scan():
    scanner, image = ddir.Radon(1024, evenly(30)), torch.empty(1, 1024, 1024, device="meta")
    geometry = scanner.angles_deg.to("meta"), *scanner._scan.packed()
    with LargestTensor() as largest:
        sinogram = projection_reference.project(image, *geometry)
        assert projection_reference.back_project(sinogram, *geometry).shape == image.shape
    assert image.nbytes < largest.bytes < 64e6  # all samples at once would take 500 MB


def test_the_plain_path_gives_the_same_in_pieces(monkeypatch):
    scanner, images = ddir.Radon((13, 17), ANGLES), torch.rand(2, 13, 17).double()
    with dispatch.using("torch"):
        whole = scanner.adjoint(scanner(images))
        monkeypatch.setattr(projection_reference, "_SAMPLES_AT_ONCE", 700)
        torch.testing.assert_close(scanner.adjoint(scanner(images)), whole)


def test_autograd_keeps_nothing_for_it():
    saved, image = [], torch.rand(16, 16, requires_grad=True)
    with (
        torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None),
        dispatch.using("torch"),
    ):
        assert ddir.Radon(16, ANGLES)(image).requires_grad
    assert not saved


def test_half_precision_leaves_the_angles_alone():
    assert ddir.Radon(8, [10.01, 179.99]).half().angles_deg.tolist() == [10.01, 179.99]


def test_radians_get_a_warning():
    with pytest.warns(UserWarning, match="radians") as caught:
        ddir.Radon(16, np.linspace(0, np.pi, 20))
    assert caught[0].filename == __file__


def test_fbp_of_half_a_fan_scan_gets_a_warning():
    scanner = ddir.Radon(16, evenly(20), source_distance=40)
    with pytest.warns(UserWarning, match="360"):
        scanner.fbp(scanner(torch.rand(16, 16)))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"detectors": 20, "center": 25}, "center 25 .* 20 cells"),
        ({"center": math.nan}, "center nan"),
        ({"detectors": 0}, "detectors.* 0"),
        ({"spacing": -1}, "spacing.*-1"),
        ({"shape": (1, 16, 16)}, r"\(1, 16, 16\)"),
        ({"shape": 16.5}, "16.5"),
        ({"angles_deg": []}, r"\(0,\)"),
        ({"angles_deg": 60}, r"list of angles"),
        ({"angles_deg": [0, math.nan]}, "1 of its values"),
        ({"axis": (3, 40)}, r"\(3, 40\).*\(16, 16\)"),
        ({"source_distance": 5}, "source_distance 5 .* 11.5"),
        ({"detector_distance": 5}, "needs a source_distance"),
    ],
)
def test_bad_geometry_is_refused_with_its_numbers(arguments, words):
    with pytest.raises(ValueError, match=words):
        ddir.Radon(**{"shape": 16, "angles_deg": ANGLES} | arguments)


@pytest.mark.parametrize(
    ("shape", "words"),
    [((23, 10), r"\(23, 10\).* transposed"), ((9, 23), r"\(9, 23\).* 10 angles and 23 detectors")],
)
def test_a_sinogram_of_another_shape_is_refused(shape, words):
    scanner = ddir.Radon(16, ANGLES)
    for call in (scanner.adjoint, scanner.fbp, lambda data: ddir.reconstruct(scanner, data)):
        with pytest.raises(ValueError, match=words):
            call(torch.rand(shape))


def test_another_image_shape_or_filter_is_refused():
    scanner = ddir.Radon(16, ANGLES)
    with pytest.raises(ValueError, match=r"16, 16.*\(16, 17\)"):
        scanner(torch.rand(16, 17))
    with pytest.raises(ValueError, match=r"hann.*'box'"):
        scanner.fbp(torch.rand(10, 23), "box")
