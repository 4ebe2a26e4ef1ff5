"""A rolled detector against closed forms, and slabs against the whole cone."""

import math

import numpy as np
import pytest
import torch

import ddir_torch as ddir

TURN = np.arange(0, 360, 9)
PEAK, WIDTH, SOURCE = np.array([4.0, -3.0, 6.0]), 2.5, 70  # x to the right, y up, z


def gaussian_scan(roll):
    """A cone, a Gaussian's volume, and its exact line integrals."""
    geometry = {"rows": 41, "detectors": 38, "center": 17.4, "center_row": 14.3, "roll_deg": roll}
    cone = ddir.ConeBeam(32, TURN, source_distance=SOURCE, **geometry)
    z, down, x = np.indices(cone.shape) - 16
    volume = np.exp(-0.5 * np.sum((np.stack([x, -down, z], -1) - PEAK) ** 2, -1) / WIDTH**2)
    cells = np.arange(38) - 17.4 + 1j * (np.arange(41) - 14.3)[:, None, None]
    cells = cells * np.exp(1j * math.radians(roll))
    turn = np.exp(1j * np.deg2rad(TURN))[:, None]
    focus = -1j * SOURCE * turn
    across = cells.real * turn - focus
    rays = np.stack(np.broadcast_arrays(across.real, across.imag, cells.imag), -1)
    to_peak = PEAK - np.stack([focus.real, focus.imag, 0 * focus.real], -1)
    miss = np.linalg.norm(np.cross(to_peak, rays), axis=-1) / np.linalg.norm(rays, axis=-1)
    data = WIDTH * math.sqrt(2 * math.pi) * np.exp(-0.5 * (miss / WIDTH) ** 2)
    return cone, torch.tensor(volume), torch.tensor(data)


@pytest.mark.parametrize("roll", [3, -20])
def test_a_rolled_detector_records_a_gaussian_and_fdk_returns_it(roll):
    cone, volume, data = gaussian_scan(roll)
    assert (cone(volume) - data).abs().max() < 0.04 * data.max()
    level, _, level_data = gaussian_scan(0)
    assert (cone.fbp(data) - level.fbp(level_data)).abs().max() < 0.01


def test_the_axis_falls_where_the_roll_says():
    cone = ddir.ConeBeam(
        (21, 9, 9), [0, 50], source_distance=90, rows=15, detectors=15, center_row=5, roll_deg=8
    )
    wire = torch.zeros(cone.shape).double()
    wire[:, 4, 4] = 1
    data = cone(wire).mean(1)
    expected = 7 + (np.arange(15) - 5) * math.tan(math.radians(8))
    np.testing.assert_allclose(
        data @ torch.arange(15.0).double() / data.sum(1), expected, atol=0.02
    )


@pytest.mark.parametrize(("roll", "center_row"), [(0.3, 4), (-7, 30.5), (45, -3)])
def test_a_rolled_cone_has_an_exact_adjoint(roll, center_row):
    geometry = {"rows": 9, "center_row": center_row, "roll_deg": roll, "tall": True}
    cone = ddir.ConeBeam((7, 12, 13), TURN[::7], source_distance=40, **geometry)
    volume = torch.rand(cone.scene_shape).double()
    data = torch.rand_like(cone(volume))
    left, right = (cone(volume) * data).sum(), (volume * cone.adjoint(data)).sum()
    assert left.item() == pytest.approx(right.item(), rel=1e-12)


@pytest.mark.parametrize(
    "geometry",
    [{}, {"roll_deg": 2, "center_row": 20.4}, {"tall": True, "sample_radius": 9, "spacing": 0.7}],
)
@pytest.mark.parametrize(("start", "stop"), [(0, 3), (17, 26), (40, 41), (55, 60)])
def test_a_slab_is_its_part_of_the_cone(geometry, start, stop):
    cone = ddir.ConeBeam((60, 12, 12), TURN[::3], source_distance=80, rows=58, **geometry)
    part, rows = cone.slab(start, stop)
    assert part.shape == (stop - start, 12, 12)
    assert part.rows == rows.stop - rows.start < 30
    scene = torch.rand(cone.scene_shape).double()
    data = cone(scene)
    torch.testing.assert_close(part.fbp(data[rows]), cone.fbp(data)[start:stop])

    def first_slice(scanner):
        return int(scanner.crop(torch.tensor(np.indices(scanner.scene_shape)[0])).min())

    low = first_slice(cone) + start - first_slice(part)
    torch.testing.assert_close(part(scene[low : low + part.scene_shape[0]]), data[rows])


def test_a_bad_roll_or_slab_is_refused():
    with pytest.raises(ValueError, match=r"roll_deg.* nan"):
        ddir.ConeBeam(8, TURN, source_distance=30, roll_deg=math.nan)
    with pytest.raises(ValueError, match=r"6:9.* 8"):
        ddir.ConeBeam(8, TURN, source_distance=30).slab(6, 9)
