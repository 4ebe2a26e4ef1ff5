import re
from pathlib import Path

import numpy as np
import pytest

from benchmarks.simulated_scans import WHITE, write_nikon, write_pictures
from ddir_torch.io.scans import open_scan

BLANK = np.zeros((10, 4, 12))
LISTS = {
    "part.ang": "Proj\tAngle(deg)\n1:  300.0\n2:  31.5\n3:  120.0\n4:  210.0\n",
    "part_ctdata.txt": "Projections\tFrames\tExposure(ms)\n4\t1\t500\nProjection\tAngle(deg)\t"
    "Time(s)\n1\t300,0\t0,5\n2\t31,5\t1\n3\t120\t2\n4\t210\t3\n5\t300\t4\n",
}


@pytest.mark.parametrize("name", LISTS)
def test_an_angle_file_goes_before_the_even_steps(tmp_path, name):
    path = write_nikon(tmp_path, BLANK, 100, InitialAngle=5)
    np.testing.assert_allclose(open_scan(path).angles, [-5, -95, -185, -275])
    (tmp_path / name).write_text(LISTS[name])
    np.testing.assert_allclose(open_scan(path).angles, [-300, -391.5, -480, -570])
    (tmp_path / name).write_text("\n".join(LISTS[name].splitlines()[:-2]))
    with pytest.raises(ValueError, match=f"{name} lists [23] angles"):
        open_scan(path)


@pytest.mark.parametrize(
    "axis",
    [
        {"CentreOfRotationTop": 0.3, "CentreOfRotationBottom": 0.5},
        {"ObjectOffsetX": "0,1", "ObjectRoll": 5.7106},
    ],
)
def test_both_ways_to_state_the_axis(tmp_path, axis):
    scan = open_scan(write_nikon(tmp_path, BLANK, 100, DetectorOffsetY=0.4, **axis))
    setup = scan.setup
    assert (setup.center, setup.tilt, setup.orbit_row) == pytest.approx((7.5, 5.7106, 6.5), 1e-4)
    assert (next(scan.read([3])).flats == WHITE).all()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"SrcToObject": None}, "states no SrcToObject"),
        ({"SrcToObject": "5 mm"}, "SrcToObject=5 mm, which is not a number"),
        ({"SrcToDetector": 1}, "less than SrcToObject"),
        ({"Projections": 10**12}, "holds 4 named like part_0001.tif"),
        ({"DetectorPixelsX": 24}, "10×24, but its projections are 10×12"),
        ({"DetectorPixelSizeY": 0.4}, "only square"),
        ({"WhiteLevel": 0}, "above 0"),
    ],
)
def test_a_faulty_file_is_refused_with_its_field(tmp_path, fields, message):
    with pytest.raises(ValueError, match=message):
        open_scan(write_nikon(tmp_path, BLANK, 100, **fields))


def test_a_closing_view_is_left_out_but_hides_no_lost_one(tmp_path):
    path = write_nikon(tmp_path, BLANK, 100)
    write_pictures(tmp_path, "part_", BLANK[:, :1], first=5)
    assert open_scan(path).views.count == 4
    (tmp_path / "part_0002.tif").unlink()
    with pytest.raises(ValueError, match="lacks projection number 2"):
        open_scan(path)


def test_a_scanners_own_file(data_folder, tmp_path):
    text = (data_folder / "ct/vendor/nikon.xtekct").read_text()
    for name, value in (("Projections", 4), ("DetectorPixelsX", 12), ("DetectorPixelsY", 10)):
        text = re.sub(rf"(?m)^{name}=\d+", f"{name}={value}", text)
    Path(tmp_path, "nikon.xtekct").write_text(text)
    write_pictures(tmp_path, "SNO20160626_R20_00_025Cu_", BLANK)
    setup = open_scan(tmp_path).setup
    zoom = 1 + setup.detector_distance / setup.source_distance
    assert setup.cell_size / zoom == pytest.approx(0.013614837863123)  # its VoxelSizeX
