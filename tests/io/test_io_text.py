"""PSFs and angle lists, as people save them."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from ddir_torch.io.angles import read_angles
from ddir_torch.io.psf import read_psf

KERNEL = np.array([[0, 0.125, 1.5e-7], [0.25, 1, 0.5]])
CLEAN = "0,0.125,1.5e-7\n0.25,1,0.5\n"
SPELLINGS = {
    "commas": CLEAN,
    "commas and spaces": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces": "  " + CLEAN.replace(",", "   "),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "title and header": "Bead 3, µm scale\n\na,b,c\n" + CLEAN,
    "comments": "# 2 3\n% made by hand\n" + CLEAN.replace("\n", " # row\n"),
    "blank lines": "\n\n" + CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "an empty first column": ",0,0.125,1.5e-7\n,0.25,1,0.5",
    "quotes": '"0","0.125","1.5e-7"\n"0.25","1","0.5"',
    "quoted decimal commas": '0,"0,125","1,5e-7"\n"0,25",1,"0,5"',
    "column numbers": "0,1,2\n" + CLEAN,
    "row and column numbers": ",0,1,2\n0,0,0.125,1.5e-7\n1,0.25,1,0.5",
    "matlab": "[0 0.125 1.5e-7;\n 0.25 1 0.5]",
    "matlab in a line": "[0 0.125 1.5e-7; 0.25 1 0.5]",
    "json": "[[0, 0.125, 1.5e-7], [0.25, 1, 0.5]]",
    "a list a line": "[0, 0.125, 1.5e-7]\n[0.25, 1, 0.5]",
    "brackets and decimal commas": "[0 0,125 1,5e-7]\n[0,25 1 0,5]",
    "a title with brackets": "Bead: [3]\nsize [µm]\n" + CLEAN,
    "row names": "top,0,0.125,1.5e-7\nbottom,0.25,1,0.5",
}


def psf_from(tmp_path, text, encoding="utf-8"):
    (tmp_path / "psf.csv").write_bytes(text.encode(encoding))
    return read_psf(tmp_path / "psf.csv", None, 10**6)[0]


def angles_from(tmp_path, text):
    (tmp_path / "angles.txt").write_text(text, encoding="utf-8")
    return read_angles(tmp_path / "angles.txt")


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_and_encoding_gives_the_clean_values(tmp_path, spelling):
    for encoding in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]:
        np.testing.assert_array_equal(psf_from(tmp_path, SPELLINGS[spelling], encoding), KERNEL)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3), min_size=1, max_size=3),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]),
)
def test_any_table_survives_any_dialect(tmp_path_factory, rows, dialect):
    separator, mark = dialect
    text = "\n".join(separator.join(f"{x:.17e}".replace(".", mark) for x in row) for row in rows)
    np.testing.assert_array_equal(psf_from(tmp_path_factory.mktemp("table"), text), rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4", "line 1: '1,2' may be two columns or one number with a decimal comma"),
        ("12;1,234;15\n1;2;3", "line 1: '1,234' may have a decimal mark or a thousands"),
        ("1,2,3\n4,5", "line 2 has 2 numbers but line 1 has 3"),
        ("O.1,0.2,0.3\n1,2,3", "line 1: 'O.1' is not a number"),
        ("O.25 0.25\n0.25 0.25", "line 1: 'O.25' is not a number"),
        ("0..25\n0.5\n0.25", "line 1: '0..25' is not a number"),
        ("l0 O\n1 2", "line 1: 'l0' is not a number"),
        ("x 0.25\n0.25 0.25", "line 1: 'x' is not a number; if it is a title"),
        ("0.5 x\n0.25 0.25", "line 1: 'x' is not a number"),
        ("0.5 0.5\n0.25 x", "line 2: 'x' is not a number"),
        ("[[1, 2, 1],\n [2, 4]]", "line 2 has a row of 2 numbers but line 1 has one of 3"),
        ("[1 2 1; 2 4]", "row of 2 numbers"),
        ("[[1, 2], 3]", "either numbers or brackets"),
        ("[[1, 2], [3, 4]", "never closed"),
        ("[[1, , 2]]", "'' is not a number"),
        ("[[1 2 ... 8 9]]", "left out"),
        ('{"a": [1, 2], "b": [3, 4]}', "more than one array"),
        ("1,2,3\n4,,6", "line 2: '' is not a number"),
        ("1\t2\t3\n4\t\t6", "line 2: '' is not a number"),
        ("1,2,3\n#REF!,5,6", "line 2: '#REF!' is not a number"),
        ("1,2,3\n4,nan,6", "line 2: 'nan' is not a number"),
        ("BM\0\0\0\0\1\0", "not a text file"),
        ("only words", "no rows of numbers"),
    ],
)
def test_doubtful_text_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        psf_from(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "0\n22.5\n45\n67.5",
        "0, 22.5, 45, 67.5",
        "Winkel\n0,0\n22,5\n45,0\n67,5",
        "0\n22,5\n45\n67,5",
        "０\n２２．５\n45\n67.5",
        "0°\n22.5°\n45°\n67.5°",
        "frame,angle\n0,0\n1,22.5\n2,45\n3,67.5",
        "# theta (rad)\n0\n0.39269908\n0.78539816\n1.17809725",
        "Rad scan, 2024-05-01\n0\n0.39269908\n0.78539816\n1.17809725",
        "Bio-Rad scan\n0\n22.5\n45\n67.5",
        "Rad\n0\n22.5\n45\n67.5",
        "Radian Corp., dose 5 rad\n0\n22.5\n45\n67.5",
        "Angle, deg\n0,0\n22,5\n45,0\n67,5",
        "0\n0.0\n22.5\n45.0\n67.5",
        "0.0,0\n22.5,1\n45.0,2\n67.5,3",
        "Scan 12\na.tif,0\nb.tif,22.5\nc.tif,45\nd.tif,67.5",
        "a1.tif 0\na2.tif 22.5\na3.tif 45\na4.tif 67.5",
    ],
)
def test_angle_lists(tmp_path, text):
    np.testing.assert_allclose(angles_from(tmp_path, text), [0, 22.5, 45, 67.5], atol=1e-5)


def test_a_list_that_includes_its_end_keeps_its_start(tmp_path):
    (tmp_path / "angles.txt").write_text("0\n45\n90\n135\n180")
    assert list(read_angles(tmp_path / "angles.txt", 4)) == [0, 45, 90, 135, 180]


@pytest.mark.parametrize(
    "psf", [[[0.25, 0.5]] * 2, [[0.5, 1.0, 0.5]] * 3, [[1, 4, 9, 4, 1]] * 3, [[1, 4, 1]] * 3]
)
def test_pandas_header_without_the_index(tmp_path, psf):
    np.testing.assert_array_equal(psf_from(tmp_path, pd.DataFrame(psf).to_csv(index=False)), psf)


def test_a_first_row_that_may_count_is_kept_and_named(tmp_path):
    (tmp_path / "psf.txt").write_text("1 2 3\n4 9 6")
    values, [note] = read_psf(tmp_path / "psf.txt", None, 99)
    assert values.shape == (2, 3)
    assert "first row" in note


def test_doubtful_angle_lists_are_refused(tmp_path):
    with pytest.raises(ValueError, match="two columns or one number"):
        angles_from(tmp_path, "0,0\n1,2\n2,4")
    with pytest.raises(ValueError, match="line 2: 'NaN' is not a number"):
        angles_from(tmp_path, "angle\nNaN\n1\n2")
    with pytest.raises(ValueError, match="line 1: '0deg' is not a number"):
        angles_from(tmp_path, "0;0deg\n1;45deg\n2;90deg")
    with pytest.raises(ValueError, match="line 4: 'Total' is no row"):
        angles_from(tmp_path, "p1.tif,0\np2.tif,5\np3.tif,10\nTotal,15")
    for rows in ("p1.tif,\np2.tif,5\np3.tif,10", "0,\n1,5\n2,10", "0,\n1,\n2,"):
        for separator in ",;\t":
            with pytest.raises(ValueError, match="line 2 has no value under 'angle'"):
                angles_from(tmp_path, f"view,angle\n{rows}".replace(",", separator))
    with pytest.raises(ValueError, match="only counts"):
        angles_from(tmp_path, "index\n0\n1\n2")
    with pytest.raises(ValueError, match="2 rows of 3 numbers"):
        angles_from(tmp_path, "5 6 7\n8 9 10")


def save_matlab_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T


def test_psf_from_each_binary_format(tmp_path):
    counts = np.array([[0, 30, 2], [60, 40000, 100]], np.uint16)
    Image.fromarray(counts).save(tmp_path / "psf.png")
    tifffile.imwrite(tmp_path / "psf.TIF", counts)
    np.save(tmp_path / "psf.npy", counts)
    scipy.io.savemat(tmp_path / "old.mat", {"s": {"k": counts}, "note": "text", "sigma": 2.0})
    save_matlab_v73(tmp_path / "new.mat", k=counts)
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_psf(path, None, 100)[0], counts, err_msg=path.name)


def test_one_of_several_matlab_arrays_must_be_named(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [KERNEL, KERNEL[:1]]
    scipy.io.savemat(tmp_path / "k.mat", {"k": cells})
    with pytest.raises(ValueError, match=r"--psf-name from: k\{1\}, k\{2\}"):
        read_psf(tmp_path / "k.mat", None, 100)
    np.testing.assert_array_equal(read_psf(tmp_path / "k.mat", "k{2}", 100)[0], KERNEL[:1])


@pytest.mark.parametrize("number", range(1, 9))
def test_matlab_v73_cells_equal_their_text_copies(data_folder, number):
    stored, _ = read_psf(data_folder / "kernels/Levin09.mat", f"kernels{{{number}}}", 10**6)
    text = np.loadtxt(data_folder / f"kernels/levin_{number}.csv", delimiter=",")
    np.testing.assert_allclose(stored, text, rtol=1e-7)
