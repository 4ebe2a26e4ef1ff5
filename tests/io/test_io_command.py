"""What the readers and writers keep and say reaches the user of the command."""

import json
import re
import struct
import zlib
from pathlib import Path

import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pandas as pd
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps
from PIL.ExifTags import Base
from skimage import data, transform

from ddir_torch.cli import main

SCENE = data.camera()[100:124, 200:232]
COLOUR = data.astronaut()[100:124, 200:232]
# With this much noise the data is explained from the start, so only the files are on trial.
AS_IT_IS = ["--method", "ddir", "--noise-std", "1e6"]
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="%d" xmp:Rating="5"/></x:xmpmeta>'


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def passed_through(source, target):
    """Run the command, and give its notes."""
    assert main(["deblur", source, "-o", target, "--sigma", "1", *AS_IT_IS]) == 0
    return " ".join(json.loads(Path(f"{target}.ddir-report.jsonl").read_text())["notes"])


def psf_used(path):
    np.save("a.npy", SCENE)
    arguments = ["a.npy", "-o", "b.npy", "--psf", path, "--save-psf", "used.npy", *AS_IT_IS]
    assert main(["deblur", *arguments]) == 0
    return np.load("used.npy")


WIDE = np.outer([1, 2, 1], [1, 4, 6, 4, 1])


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(WIDE.tolist()),
        "[1 4 6 4 1; 2 8 12 8 2; 1 4 6 4 1]",
        '"","V1","V2","V3","V4","V5"\n"1",1,4,6,4,1\n"2",2,8,12,8,2\n"3",1,4,6,4,1\n',
        pd.DataFrame(WIDE / 64).to_csv(sep=";", decimal=","),
    ],
    ids=["json", "matlab", "r", "pandas"],
)
def test_a_psf_as_text(text):
    Path("psf.txt").write_text(text)
    np.testing.assert_allclose(psf_used("psf.txt"), WIDE / 64, atol=1e-7)


def test_a_psf_stored_with_white_as_zero():
    tifffile.imwrite("psf.tif", ~WIDE.astype(np.uint8), photometric="miniswhite")
    np.testing.assert_allclose(psf_used("psf.tif"), WIDE / 64, atol=1e-7)


def test_a_mistyped_psf_is_refused_with_its_line(capsys):
    np.save("a.npy", SCENE)
    Path("psf.txt").write_text("O.25 0.25\n0.25 0.25")
    assert main(["deblur", "a.npy", "-o", "b.npy", "--psf", "psf.txt"]) == 2
    assert "psf.txt: line 1: 'O.25' is not a number" in capsys.readouterr().err


ANGLES = np.arange(0, 180, 7.5)
PHANTOM = transform.resize(data.shepp_logan_phantom(), (25, 25))
SINOGRAM = transform.radon(PHANTOM, ANGLES, circle=False)[6:-5].T
FBP = ["--method", "fbp", "--center", "12"]
ANGLE_LISTS = {
    "a title with Rad": "Bio-Rad scan\n" + "\n".join(map(str, ANGLES)),
    "radians": "theta (rad)\n" + "\n".join(map(str, np.radians(ANGLES))),
    "pandas": pd.Series(ANGLES).to_csv(),
    "pandas without the index": pd.Series(ANGLES).to_csv(index=False),
    "the index last": pd.DataFrame({"angle": ANGLES, "index": range(24)}).to_csv(index=False),
    "file names": "\n".join(f"view_{n:03}.tif,{angle}" for n, angle in enumerate(ANGLES)),
    "as NumPy prints them": str(ANGLES),
}


@pytest.mark.parametrize("kind", ANGLE_LISTS)
def test_angles_as_text(kind):
    np.save("scan.npy", SINOGRAM)
    Path("angles.txt").write_text(ANGLE_LISTS[kind])
    assert main(["ct", "scan.npy", "-o", "listed.npy", "--angles", "angles.txt", *FBP]) == 0
    assert main(["ct", "scan.npy", "-o", "even.npy", "--angles", "0:180", *FBP]) == 0
    np.testing.assert_allclose(np.load("listed.npy"), np.load("even.npy"), atol=1e-5)


def test_a_scan_compressed_with_blosc_gives_slices_with_its_pixel_size():
    counts = 1000 * np.exp(-SINOGRAM[:, None].repeat(2, axis=1) / 10)
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=counts, **hdf5plugin.Blosc())
        file["exchange/data_white"] = np.full((1, 2, 25), 1000.0)
        file["exchange/data_dark"] = np.zeros((1, 2, 25))
        file["exchange/theta"] = ANGLES
        size = file.create_dataset("measurement/instrument/detector/actual_pixel_size_x", data=2.5)
        size.attrs["units"] = "um"
    assert main(["ct", "scan.h5", "-o", "slices.tif", *FBP]) == 0
    with tifffile.TiffFile("slices.tif") as tiff:
        assert np.corrcoef(tiff.asarray()[0].ravel(), PHANTOM.ravel())[0, 1] > 0.9
        assert tiff.imagej_metadata["unit"] == "um"
        assert tiff.pages[0].resolution == pytest.approx((0.4, 0.4))


def test_imagejs_display_and_pixel_size():
    metadata = {
        "axes": "CYX",
        "mode": "composite",
        "unit": "um",
        "LUTs": [np.outer(tint, np.arange(256)).astype("u1") for tint in ([0, 1, 0], [1, 0, 1])],
        "Ranges": (0.0, 90.0, 5.0, 70.0),
        "Labels": ["GFP", "mCherry"],
        "Info": "NA = 1.4",
    }
    pair = np.stack([SCENE, SCENE])
    tifffile.imwrite("a.tif", pair, imagej=True, metadata=metadata, resolution=(8, 8))
    assert "not carried" not in passed_through("a.tif", "b.tif")
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("b.tif") as new:
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
    tifffile.imwrite(
        "a.tif", SCENE, imagej=True, metadata={"unit": "um", "Info": "x"}, resolution=(8, 8)
    )
    assert "not carried over to the output" in passed_through("a.tif", "b.png")
    assert Image.open("b.png").info["dpi"] == pytest.approx((8 * 25400, 8 * 25400))


def test_micro_managers_ome_tiff_points_to_itself_and_keeps_both_descriptions():
    xml = tifffile.OmeXml()
    xml.addimage("uint8", SCENE.shape, (1, 1, 1, *SCENE.shape, 1), axes="YX")
    [identity] = re.findall(r"urn:uuid:[-\w]+", text := xml.tostring())
    block = (
        f'<TiffData IFD="0" PlaneCount="1"><UUID FileName="a.ome.tif">{identity}</UUID></TiffData>'
    )
    second = ("ImageDescription", "s", 0, "ImageJ=1.51a\nunit=um", True)
    text = re.sub("<TiffData[^>]*/>", block, text)
    tifffile.imwrite("a.ome.tif", SCENE, description=text, metadata=None, extratags=[second])
    passed_through("a.ome.tif", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as new:
        assert re.findall('FileName="(.*?)"', new.ome_metadata) == ["b.ome.tif"]
        assert identity not in new.ome_metadata
        assert new.pages[0].description1 == second[3]


@pytest.mark.parametrize("depths", [(5, 5), (5, 6)])
def test_the_images_of_an_ome_tiff_are_never_joined_into_one_volume(depths, capsys):
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for depth in depths:
            tiff.write(np.stack([SCENE] * depth), metadata={"axes": "ZYX"})
    main(["deblur", "a.ome.tif", "-o", "b.ome.tif", "--sigma", "1,1,1", *AS_IT_IS])
    expected = "2 volumes" if depths[0] == depths[1] else "no axis of depth"
    assert expected in capsys.readouterr().err


def test_a_geotiff_stays_where_it_was():
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0), True),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0), True),
        (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633), True),
    ]
    tifffile.imwrite("a.tif", SCENE, extratags=tags, metadata=None)
    passed_through("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as new:
        assert new.geotiff_metadata["ModelTiepoint"][3:5] == [5e5, 4e6]
        assert new.geotiff_metadata["ProjectedCSTypeGeoKey"] == 32633


@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif"])
def test_a_jpeg_keeps_its_exif_and_xmp_and_gains_no_density(target):
    tags = Image.Exif()
    tags[Base.Make] = "maker"
    Image.fromarray(COLOUR).save("a.jpg", exif=tags, xmp=XMP % 1, extra=b"\xff\xec\0\x08Ducky\0")
    assert "not carried over to the output: the JPEG segment APP12" in passed_through(
        "a.jpg", target
    )
    with Image.open(target) as new:
        assert (new.getexif()[Base.Make], new.info["xmp"]) == ("maker", XMP % 1)
        assert not new.info.get("jfif_unit")
        assert target == "b.jpg" or "dpi" not in new.info


@pytest.mark.parametrize("way", ["raw profile", "xmp", "late chunk"])
def test_a_rotated_png_is_shown_the_same_way_up(way):
    tags = Image.Exif()
    tags[Base.Orientation] = 6
    stored = tags.tobytes()
    raw = f"\nexif\n{len(stored):8}\n{stored.hex()}\n".encode()
    chunk, at = {
        "raw profile": (b"zTXtRaw profile type exif\0\0" + zlib.compress(raw), 33),
        "xmp": (b"iTXtXML:com.adobe.xmp" + bytes(5) + XMP % 6, 33),
        "late chunk": (b"eXIf" + stored[6:], -12),
    }[way]
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    content = imagecodecs.png_encode(SCENE.copy())
    Path("a.png").write_bytes(content[:at] + chunk + content[at:])
    passed_through("a.png", "b.png")
    np.testing.assert_array_equal(ImageOps.exif_transpose(Image.open("b.png")), np.rot90(SCENE, -1))


@pytest.mark.parametrize("bits", [4, 10, 12, 14])
def test_an_odd_depth_keeps_its_brightness(bits):
    values = np.rint(SCENE / 255 * (2**bits - 1)).astype("u1" if bits < 8 else "u2")
    tifffile.imwrite("a.tif", values, bitspersample=bits)
    assert ("scaled to 8 bits" in passed_through("a.tif", "b.tif")) == (bits < 8)
    with tifffile.TiffFile("b.tif") as new:
        shown = new.asarray() / (2 ** new.pages[0].bitspersample - 1)
    np.testing.assert_allclose(shown, values / (2**bits - 1))


@pytest.mark.parametrize(("mode", "shown_as"), [("1", "L"), ("P", "RGB"), ("PA", "RGBA")])
def test_a_bilevel_or_palette_tiff(mode, shown_as):
    picture = Image.fromarray(COLOUR).convert("P").convert(mode)
    picture.save("a.tif")
    passed_through("a.tif", "b.tif")
    np.testing.assert_array_equal(Image.open("b.tif"), picture.convert(shown_as))


def test_a_tiff_that_starts_with_a_thumbnail():
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(SCENE[::4, ::4], subfiletype=1)
        tiff.write(SCENE)
    assert "thumbnail" in passed_through("a.tif", "b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), SCENE)


@pytest.mark.parametrize("shape", [(20, 24, 2), (20, 24, 6), (2, 24, 20), (20, 24, 3)])
def test_a_last_axis_that_may_be_channels_is_named(shape):
    np.save("a.npy", np.ones(shape))
    assert ("for the width" in passed_through("a.npy", "b.npy")) == (shape[-1] in (2, 6))


def test_a_fits_header_is_kept():
    fits.writeto("a.fits", SCENE.astype("f4"), fits.Header([("OBJECT", "M31")]))
    passed_through("a.fits", "b.fits")
    assert fits.getval("b.fits", "OBJECT") == "M31"


def test_compressed_fits_files_in_a_folder_and_as_the_psf():
    Path("in").mkdir()
    for name in ("a.fits", "a.fits.gz", "b.fits.gz"):
        fits.writeto(f"in/{name}", SCENE)
    fits.CompImageHDU(SCENE.copy()).writeto("in/c.fits.fz")
    fits.writeto("psf.fits.gz", WIDE / 64)
    assert main(["deblur", "in", "-o", "out", "--psf", "psf.fits.gz", *AS_IT_IS]) == 0
    for name in ("a.fits", "a.fits.gz.fits", "b.fits", "c.fits"):
        np.testing.assert_array_equal(fits.getdata(f"out/{name}"), SCENE)
    Path("cut.fits.gz").write_bytes(Path("in/b.fits.gz").read_bytes()[:-200])
    assert main(["deblur", "cut.fits.gz", "-o", "cut.fits", "--sigma", "1"]) == 1


def test_a_decoders_warning_is_one_line_with_the_name(capfd):
    tifffile.imwrite("flawed.tif", SCENE, extratags=[(274, "H", 1, 0, True)])
    passed_through("flawed.tif", "b.tif")
    [warning] = [line for line in capfd.readouterr().err.splitlines() if "ORIENTATION" in line]
    assert warning.count("flawed.tif") == 1


@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.tif", "b.npy", "b.fits"])
def test_a_write_past_the_size_limit_is_named(target, capfd):
    resource = pytest.importorskip("resource")
    np.save("a.npy", np.random.default_rng(0).integers(0, 256, (128, 128), np.uint8))
    passed_through("a.npy", "first.npy")  # so that the kernels are compiled
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        status = main(["deblur", "a.npy", "-o", target, "--sigma", "1", *AS_IT_IS])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, Path(target).exists()) == (1, False)
    assert re.search(f"cannot write .*{target}: File too large", capfd.readouterr().err)
