import sys

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from image_files import copy, lost, random_pixels, read

from ddir_torch.io import images


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.fits"


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("shape", [(7, 9), (2, 3, 7, 9)])
def test_values_and_cards_come_back(path, dtype, shape):
    pixels = random_pixels(shape, dtype)
    cards = fits.Header([("CRVAL1", 150.25, "degrees"), ("OBJECT", "M" * 90), ("HISTORY", "flat")])
    fits.PrimaryHDU(pixels, cards).writeto(path, checksum=True)
    with fits.open(copy(path), checksum=True) as units:
        units.verify("exception")
        np.testing.assert_array_equal(units[0].data, pixels)
        assert units[0].data.dtype.newbyteorder("=") == dtype
        for card in cards.cards:
            assert str(units[0].header.cards[card.keyword]) == str(card)
    assert not lost(path)
    assert "the FITS header" in lost(path, ".tif")


def test_scaled_integers_become_floats_with_nan_for_blank(path):
    unit = fits.PrimaryHDU(np.array([[1, 2, -99], [4, 5, 6]], np.int16))
    unit.header.update(BSCALE=0.5, BZERO=10, BLANK=-99)
    unit.writeto(path)
    np.testing.assert_array_equal(fits.getdata(copy(path)), [[10.5, 11, np.nan], [12, 12.5, 13]])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_an_image_in_an_extension_keeps_both_headers(path, kind):
    pixels, primary = random_pixels((7, 9), "i2"), fits.PrimaryHDU()
    primary.header["TELESCOP"] = "Subaru"
    fits.HDUList([primary, kind(pixels, name="SCI"), kind(pixels, name="ERR")]).writeto(path)
    with fits.open(copy(path)) as units:
        units.verify("exception")
        assert units[0].header["TELESCOP"] == "Subaru"
        np.testing.assert_array_equal(units["SCI"].data, pixels)
    assert "the FITS extension ERR" in lost(path)


def test_a_cube_is_bands_unless_it_says_depth(path):
    fits.writeto(path, pixels := random_pixels((5, 7, 9)))
    assert read(path)[0].stack_axes == "C"
    tifffile.imwrite(stack := path.with_suffix(".tif"), pixels, metadata={"axes": "ZYX"})
    assert read(copy(stack, ".fits"))[0].stack_axes == "Z"


@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_files_without_a_whole_image_are_refused(path):
    fits.writeto(path, random_pixels((70, 90)))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut short"):
        read(path)
    fits.writeto(path, np.ones(5), overwrite=True)
    with pytest.raises(ValueError, match="no image"):
        read(path)


def test_without_astropy_the_message_has_the_install_line(path, monkeypatch):
    fits.writeto(path, random_pixels((7, 9)))
    monkeypatch.delitem(sys.modules, "ddir_torch.io.fits", raising=False)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ValueError, match=r'needs astropy.*pip install "ddir-torch\[fits\]"'):
        read(path)


def test_a_survey_cutout_comes_back(path, data_folder):
    path.write_bytes((data_folder / "astronomy/Cut_HSC.fits").read_bytes())
    difference = fits.FITSDiff(str(path), str(copy(path)), ignore_comments=["*"])
    assert difference.identical, difference.report()


def test_a_gzipped_file_is_read(tmp_path):
    values = np.arange(6000, dtype=np.int16).reshape(2, 50, 60) // 100
    fits.writeto(path := tmp_path / "a.fits.gz", values)
    pages = images.read_pages(path, images.read_header(path), [0, 1])
    np.testing.assert_array_equal(np.stack(list(pages))[..., 0], values)
