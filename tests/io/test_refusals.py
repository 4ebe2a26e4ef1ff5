"""What is too large, or of a kind that is not read, is refused at once and by name."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from ddir_torch.cli import main
from ddir_torch.io.psf import read_psf


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def declare(name, shape):
    """A file of this shape that takes no room on the disk."""
    np.lib.format.open_memmap(name, "w+", np.uint8, shape)


@pytest.mark.parametrize(
    ("shape", "flags", "words"),
    [
        ((8, 32, 32), "--sigma 300,100,100", "did you mean nanometres?"),
        ((128, 128), "--sigma 1000", "did you mean nanometres?"),
        ((400, 512, 512), "--sigma 300,100,100", "--max-pixels 12323872008"),
        ((20_000_000, 2, 2), "--sigma 1", "pages is 20,000,000, above the limit of 10,000,000"),
    ],
)
def test_a_size_is_refused_before_it_is_allocated(shape, flags, words, capsys):
    declare("a.npy", shape)
    main(["deblur", "missing.npy", "-o", "b.npy", "--sigma", "1"])  # for the imports
    tracemalloc.start()
    status = main(["deblur", "a.npy", "-o", "b.npy", *flags.split()])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (status, peak < 2e7) == (1, True)
    assert words in capsys.readouterr().err


def test_a_fits_file_that_declares_too_many_planes(capsys):
    fits = pytest.importorskip("astropy.io.fits")
    cards = fits.PrimaryHDU(np.zeros((2, 3000, 3000), np.float32)).header
    cards["NAXIS3"] = 2_000_000_000
    Path("a.fits").write_bytes(cards.tostring().encode() + bytes(2880))
    assert main(["deblur", "a.fits", "-o", "b.fits", "--sigma", "1"]) == 1
    assert "declares 2000000000×3000×3000" in capsys.readouterr().err


@pytest.mark.parametrize(
    "command", ["deblur a.dcm --sigma 1", "deblur a.npy --psf a.dcm", "ct a.dcm"]
)
@pytest.mark.parametrize("preamble", [b"", b"II*\0\x08\0\0\0"])
def test_dicom_is_named(command, preamble, capsys):
    Path("a.dcm").write_bytes(preamble.ljust(128, b"\0") + b"DICM\x02\0\0\0UL" + bytes(500))
    declare("a.npy", (9, 9))
    assert main([*command.split(), "-o", "b.tif"]) > 0
    assert "is a DICOM file" in capsys.readouterr().err


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_psfs_empty_last_column_is_named(separator):
    Path("psf.csv").write_text("1.0,2.0,\n2.0,4.0,\n1.0,2.0,\n".replace(",", separator))
    values, notes = read_psf(Path("psf.csv"), None, 100)
    assert (values.shape, notes) == ((3, 2), ["left out column 3, which is empty in every row"])
