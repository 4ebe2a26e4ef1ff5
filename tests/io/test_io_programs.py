"""Any PSF or angle list, in the ways that common programs write one.

NumPy, pandas, torch and JSON write their own. The other programs' layouts are imitated.
"""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ddir_torch.io.angles import read_angles
from ddir_torch.io.psf import read_psf


def saved(array, **options):
    np.savetxt(text := io.StringIO(), array, **options)
    return text.getvalue()


def table(array, separator, header=None, name=None, cell="{:.12g}", mark=".", end="\n"):
    rows = [[cell.format(x).replace(".", mark) for x in row] for row in array.tolist()]
    rows = [[name.format(n), *row] for n, row in enumerate(rows, start=1)] if name else rows
    return "".join(separator.join(row) + end for row in ([header] if header else []) + rows)


def names(array, pattern, first=1):
    return [pattern.format(first + n) for n in range(array.shape[1])]


def printed(array, write=str):
    with np.printoptions(threshold=sys.maxsize, precision=12):
        return write(array)


def r_print(array):
    blocks = [(n, array[:, n : n + 4]) for n in range(0, array.shape[1], 4)]
    return "".join(table(b, " ", ["    ", *names(b, "[,{}]", n + 1)], "[{},]") for n, b in blocks)


def frame(array):
    return pd.DataFrame(array)


WRITERS = {
    "numpy savetxt": saved,
    "numpy savetxt with a header": lambda a: saved(a, delimiter=",", header="bead 3"),
    "numpy print": printed,
    "numpy repr": lambda a: printed(a, repr),
    "numpy scalars": lambda a: str([list(row) for row in a]),
    "torch repr": lambda a: repr(torch.tensor(a)),
    "json": lambda a: json.dumps(a.tolist()),
    "json object": lambda a: json.dumps({"na": 1.4, "values": a.tolist(), "n": 2}, indent=2),
    "pandas": lambda a: frame(a).to_csv(),
    "pandas with tabs": lambda a: frame(a).to_csv(sep="\t"),
    "pandas with spaces": lambda a: frame(a).to_csv(sep=" "),
    "pandas in German": lambda a: frame(a).to_csv(sep=";", decimal=","),
    "pandas with names": lambda a: frame(a).add_prefix("x").to_csv(),
    "pandas print": lambda a: frame(a).to_string(),
    "matlab save -ascii": lambda a: table(a, "", cell="{:16.7e}"),
    "matlab writetable": lambda a: table(a, ",", names(a, "Var{}")),
    "matlab mat2str": lambda a: f"[{table(a, ' ', end=';')[:-1]}]",
    "matlab script": lambda a: (
        f"% measured\nk = [ ...\n{table(a, ', ', end='; % row' + chr(10))}];"
    ),
    "matlab display": lambda a: "k =\n\n   1.0e+03 *\n\n" + table(a / 1000, "   ", cell="{:.7f}"),
    "octave save": lambda a: f"# name: k\n# type: matrix\n# rows: {len(a)}\n" + table(a, " "),
    "r write.csv": lambda a: table(a, ",", ['""', *names(a, '"V{}"')], '"{}"'),
    "r write.csv2": lambda a: table(a, ";", ['""', *names(a, '"V{}"')], '"{}"', mark=","),
    "r write.table": lambda a: table(a, " ", names(a, '"V{}"'), '"{}"'),
    "r write.table unquoted": lambda a: table(a, "\t", names(a, "V{}"), "{}"),
    "r write.table without names": lambda a: table(a, " ", name='"{}"'),
    "r print": r_print,
    "excel csv": lambda a: "\ufeffsep=;\r\n" + table(a, ";", mark=",", end=";;\r\n"),
    "excel text": lambda a: table(a, "\t", cell="{:.7E}", mark=",", end="\r\n"),
    "excel from cell B2": lambda a: ",,\n" + table(a, ",", name="{!s:.0}", cell="{:.4f}"),
    "imagej text image": lambda a: table(a, "\t", cell="{:.4f}"),
    "imagej results": lambda a: table(a, ",", [" ", *names(a, "X{}", 0)], "{}"),
    "imagej results as text": lambda a: table(a, "\t", [" ", *names(a, "X{}", 0)], "{}"),
    "fortran": lambda a: table(a, " ", cell="{:.8E}").replace("E", "D"),
    "c": lambda a: f"float k[][9] = {json.dumps(a.tolist()).translate({91: 123, 93: 125})};",
}
quick = settings(derandomize=True, max_examples=12, deadline=None, phases=[Phase.generate])


def read_back(folder, text, read):
    """The values, or None if the file is refused for being open to two readings."""
    (path := folder / "table.txt").write_bytes(text.encode())
    try:
        return read(path)
    except ValueError as error:
        if "may be two columns" in str(error) or "thousands separator" in str(error):
            return None
        raise


@quick
@given(st.integers(1, 6), st.integers(1, 14), st.sampled_from([0, 2, 4]), st.integers(0, 999))
def test_any_psf_from_any_program(tmp_path_factory, rows, columns, decimals, seed):
    psf = np.random.default_rng(seed).integers(0, 9999, (rows, columns))
    psf = psf / 10**decimals if decimals else psf
    folder = tmp_path_factory.mktemp("psf")
    for program, write in WRITERS.items():
        values = read_back(folder, write(psf), lambda path: read_psf(path, None, 999)[0])
        if values is None:  # only integers between commas, or decimal commas alone
            assert columns <= 2, program
        else:
            np.testing.assert_allclose(values, psf, atol=1e-9, err_msg=program, strict=False)
            assert values.shape == psf.shape, program


def with_files(angles, **options):
    files = [f"my scan/view {n:03}.tif" for n in range(len(angles))]
    return pd.DataFrame({"file": files, "value": angles}).to_csv(**options)


def r_vector(angles):
    starts = range(0, len(angles), 7)
    return "".join(f"[{n + 1}] " + table(angles[None, n : n + 7], " ") for n in starts)


LIST_WRITERS = {
    "numpy print": printed,
    "numpy repr": lambda a: printed(a, repr),
    "json": lambda a: json.dumps(a.tolist(), indent=1),
    "series": lambda a: pd.Series(a).to_csv(),
    "series without the index": lambda a: pd.Series(a).to_csv(index=False),
    "series without the header": lambda a: pd.Series(a).to_csv(header=False, sep="\t"),
    "series printed": lambda a: pd.Series(a, name="angle").to_string(name=True, dtype=True),
    "a row without the index": lambda a: frame(a[None]).to_csv(index=False),
    "index last": lambda a: pd.DataFrame({"angle": a, "index": range(len(a))}).to_csv(index=False),
    "a log": lambda a: pd.DataFrame({"t": "10:15:00", "mA": a + 7, "theta": a, "n": 3}).to_csv(),
    "files": with_files,
    "files alone": lambda a: with_files(a, index=False, header=False),
    "files and tabs": lambda a: with_files(a, index=False, sep="\t"),
    "files in German": lambda a: with_files(a, index=False, sep=";", decimal=","),
    "radians": lambda a: pd.DataFrame({"angle_rad": np.radians(a)}).to_csv(),
    "both units": lambda a: pd.DataFrame({"angle (rad)": np.radians(a), "angle (deg)": a}).to_csv(),
    "a unit on each line": lambda a: saved(np.radians(a), fmt="%.12f rad"),
    "r print": r_vector,
    "r write.csv": lambda a: table(a[:, None], ",", ['""', '"x"'], '"{}"'),
}


@quick
@given(st.integers(4, 40), st.sampled_from([0, -90, 16740]), st.sampled_from([1, 2, -3, 0.5, 2.25]))
def test_any_angles_from_any_program(tmp_path_factory, count, start, step):
    angles, folder = start + step * np.arange(count), tmp_path_factory.mktemp("angles")
    texts = {program: write(angles) for program, write in LIST_WRITERS.items()}
    texts |= {f"{program}, a column": write(angles[:, None]) for program, write in WRITERS.items()}
    texts |= {f"{program}, a row": write(angles[None]) for program, write in WRITERS.items()}
    for program, text in texts.items():
        values = read_back(folder, text, lambda path: read_angles(path, count))
        np.testing.assert_allclose(values, angles, atol=1e-7, err_msg=program)


@pytest.mark.parametrize("write", [printed, lambda a: json.dumps(a.tolist())])
def test_a_volume_in_brackets(tmp_path, write):
    psf = np.random.default_rng(0).integers(0, 99, (2, 3, 40))
    values = read_back(tmp_path, write(psf), lambda path: read_psf(path, None, 999)[0])
    np.testing.assert_array_equal(values, psf)
