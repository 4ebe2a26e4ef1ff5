"""TIFFs from other programs."""

import json
import re

import imagecodecs
import numpy as np
import pytest
import tifffile
from image_files import copy, lost, random_pixels, read
from PIL import Image

from ddir_torch.io import FileWarning, images
from ddir_torch.io.psf import read_psf, read_psf_axes
from ddir_torch.io.tiff import writing

GREY = {"photometric": "minisblack"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def retag(path, **values):
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name, value in values.items():
            tiff.pages[0].tags[name].overwrite(value)


@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_keeps_its_colours_ranges_labels_and_info(path, byteorder):
    metadata = {
        "axes": "TZCYX",
        "mode": "composite",
        "finterval": 2.5,
        "spacing": 300,
        "unit": "nm",
        "LUTs": list(random_pixels((2, 3, 256))),
        "Ranges": (0.0, 900.0, 5.0, 700.0),
        "Labels": [f"µ{n}" for n in range(24)],
        "Info": "NA = 1.4",
    }
    pixels, options = random_pixels((3, 4, 2, 7, 9), np.uint16), {"byteorder": byteorder}
    tifffile.imwrite(
        path, pixels, imagej=True, metadata=metadata, resolution=(0.01, 0.02), **options
    )
    header, _ = read(path)
    assert (header.stack_axes, header.stack_shape) == ("TZC", (3, 4, 2))
    assert header.voxel_size == pytest.approx((0.3, 0.05, 0.1))
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(copy(path)) as new:
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
        assert new.imagej_metadata["Labels"] == metadata["Labels"]
        assert new.series[0].dataoffset  # ImageJ reads the pages as one block
    assert not lost(path)
    assert re.search("pixel size.*between planes.*ImageJ's colours", lost(path, ".npy"))


def test_imagej_stack_beyond_4_gb_stays_readable_by_imagej(path, monkeypatch):
    monkeypatch.setattr(writing, "_LARGEST_CLASSIC_TIFF", 100)
    pixels = random_pixels((2, 3, 7, 9))
    tifffile.imwrite(path, pixels, imagej=True)
    with tifffile.TiffFile(copy(path)) as new:
        assert (new.is_bigtiff, len(new.pages)) == (False, 1)
        np.testing.assert_array_equal(new.asarray(), pixels)
    tifffile.imwrite(path, pixels, **GREY)
    with tifffile.TiffFile(copy(path)) as new:
        assert new.is_bigtiff


def test_micro_manager_keeps_both_descriptions_and_each_pages_own_tags(path):
    pixels, xml = random_pixels((3, 7, 9), np.uint16), tifffile.OmeXml()
    xml.addimage("uint16", (3, 7, 9), (3, 1, 1, 7, 9, 1), axes="ZYX")
    second = "ImageJ=1.51a\nslices=3\nunit=um\n"
    with tifffile.TiffWriter(path) as tiff:
        for z, page in enumerate(pixels):
            tags = [(51123, "s", 0, json.dumps({"Z": z}), True)]
            tags += [("ImageDescription", "s", 0, second, True)] * (z == 0)
            tiff.write(
                page, description=None if z else xml.tostring(), metadata=None, extratags=tags
            )
    with tifffile.TiffFile(copy(path), is_mmstack=False) as new:
        assert (new.is_ome, new.pages[0].description1) == (True, second.strip())
        assert [page.aspage().tags[51123].value["Z"] for page in new.pages] == [0, 1, 2]
        np.testing.assert_array_equal(new.asarray(), pixels)


def ome_document(own, planes):
    """Two channels of two planes. `planes` gives the channel, depth, page and file of each."""
    blocks = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{page}" PlaneCount="1">'
        f'<UUID FileName="{name}.tif">urn:uuid:{name * 8}</UUID></TiffData>'
        for c, z, page, name in planes
    ) + "".join(f'<Plane TheC="{c}" TheZ="{z}" TheT="0" DeltaT="{c}{z}"/>' for c, z, *_ in planes)
    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{own * 8}">
    <Instrument ID="I:0"><Objective ID="O:0" LensNA="0.3"/><Objective ID="O:1" LensNA="1.4"/>
    </Instrument><Image ID="Image:0"><ObjectiveSettings ID="O:1" RefractiveIndex="1.515"/>
    <Pixels ID="P:0" DimensionOrder="XYZCT" Type="uint8" SizeX="9" SizeY="7" SizeZ="2" SizeC="2"
     SizeT="1" PhysicalSizeX="65" PhysicalSizeXUnit="nm" PhysicalSizeY="0.07"
     PhysicalSizeYUnit="µm" PhysicalSizeZ="0.2">
    <Channel ID="C:0" Name="DAPI" EmissionWavelength="461"/>
    <Channel ID="C:1" Name="GFP" EmissionWavelength="509"/>{blocks}
    </Pixels></Image></OME>""".encode()


def test_ome_under_a_new_name_points_to_itself(path):
    pixels = random_pixels((4, 7, 9))
    planes = [(c, z, 2 * z + c, "a") for c in (0, 1) for z in (0, 1)]  # not the declared order
    tifffile.imwrite(path, pixels, description=ome_document("a", planes), metadata=None, **GREY)
    header, _ = read(path)
    assert (header.stack_axes, header.optics[:2]) == ("ZC", (1.4, 1.515))
    assert [c.wavelength_nm for c in header.optics.channels] == pytest.approx([461, 509])
    assert header.voxel_size == pytest.approx((0.2, 0.07, 0.065))
    expected, target = tifffile.imread(path), copy(path)
    path.unlink()
    with tifffile.TiffFile(target) as new:
        np.testing.assert_array_equal(new.asarray(), expected)
        xml = new.ome_metadata
    assert set(re.findall('FileName="(.*?)"', xml)) == {"copy.tif"}
    [identity] = set(re.findall(r"urn:uuid:[-\w]+", xml))
    assert "aaaaaaaa" not in identity
    assert all(text in xml for text in ('Name="GFP"', '"µm"', 'LensNA="1.4"'))


def test_one_file_of_an_ome_set_becomes_a_file_of_its_own(path):
    pixels = random_pixels((2, 7, 9))
    planes = [(c, z, z, "ba"[c]) for c in (0, 1) for z in (0, 1)]
    tifffile.imwrite(path, pixels, description=ome_document("a", planes), metadata=None)
    header, _ = read(path)
    assert (header.stack_axes, len(header.optics.channels)) == ("Z", 1)
    assert header.optics.channels[0].wavelength_nm == pytest.approx(509)
    assert "other files of its OME set" in lost(path)
    with tifffile.TiffFile(copy(path)) as new:
        np.testing.assert_array_equal(new.asarray(), pixels)
        described = tifffile.xml2dict(new.ome_metadata)["OME"]["Image"]["Pixels"]
    assert described["Channel"]["Name"] == "GFP"
    assert [(plane["TheC"], plane["DeltaT"]) for plane in described["Plane"]] == [(0, 10), (0, 11)]


def test_geotiff_stays_where_it_was(path):
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0), True),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0), True),
        (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633), True),
        (42113, "s", 0, "255", True),
    ]
    tifffile.imwrite(path, random_pixels((7, 9)), extratags=tags, byteorder=">", metadata=None)
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(copy(path)) as new:
        assert new.geotiff_metadata == old.geotiff_metadata
        assert (new.geotiff_metadata["ProjectedCSTypeGeoKey"], new.pages[0].nodata) == (32633, 255)
    assert "georeferencing" in lost(path, ".png")


@pytest.mark.parametrize("layout", [{}, {"byteorder": ">"}, {"bigtiff": True}])
def test_tags_of_every_type_keep_their_count_and_values(path, layout):
    kinds = ["B", "H", "2I", "b", "h", "i", "2i", "f", "d"]
    tags = [
        (60000 + 10 * number + count, kind, count, [*range(1, 1 + count * len(kind))], True)
        for number, kind in enumerate(kinds)
        for count in (1, 3)
    ]
    tifffile.imwrite(path, random_pixels((7, 9)), extratags=tags, **layout)
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(copy(path)) as new:
        for code, *_ in tags:
            before, after = (tiff.pages[0].tags[code] for tiff in (old, new))
            assert (after.dtype, after.count) == (before.dtype, before.count)
            assert after.value == before.value


def test_a_fraction_in_a_jpegs_exif_reaches_a_tiff(tmp_path):
    tags = Image.Exif()
    tags[318] = (0.25, 0.5)  # the white point
    Image.fromarray(random_pixels((7, 9))).save(tmp_path / "a.jpg", exif=tags)
    assert Image.open(copy(tmp_path / "a.jpg", ".tif")).getexif()[318] == (0.25, 0.5)


def test_24_bits_stay_24(path):
    tifffile.imwrite(path, values := random_pixels((7, 9), np.uint32) >> 8, bitspersample=24)
    with tifffile.TiffFile(copy(path)) as new:
        assert new.pages[0].bitspersample == 24
        np.testing.assert_array_equal(new.asarray(), values)


def test_a_tag_that_points_into_the_file_is_named_and_not_copied(path):
    tifffile.imwrite(path, random_pixels((7, 9)), extratags=[(60123, "I", 1, 8, True)])
    assert "tag 60123" in lost(path)
    with tifffile.TiffFile(copy(path)) as new:
        assert 60123 not in new.pages[0].tags


@pytest.mark.parametrize("suffix", [".tif", ".png"])
@pytest.mark.parametrize("bits", [2, 4, 10, 12, 14])
def test_odd_depths_keep_their_brightness(path, bits, suffix):
    values = np.linspace(0, 2**bits - 1, 63).reshape(7, 9).astype("u1" if bits < 8 else "u2")
    tifffile.imwrite(path, values, bitspersample=bits)
    target = copy(path, suffix)
    if suffix == ".png":
        pixels = imagecodecs.png_decode(target.read_bytes())
        shown = pixels / np.iinfo(pixels.dtype).max
    else:
        with tifffile.TiffFile(target) as new:
            shown = new.asarray() / (2 ** new.pages[0].bitspersample - 1)
    np.testing.assert_allclose(shown, values / (2**bits - 1), atol=1e-5)


def test_values_above_a_packed_depth_are_clipped_not_wrapped(path):
    tifffile.imwrite(path, np.zeros((2, 7, 9), np.uint16), bitspersample=12)
    header, pages = read(path)
    with path.open("wb") as file:
        images.write_pages(file, path, header, iter(pages + 4100))
    assert (tifffile.imread(path) == 4095).all()


@pytest.mark.parametrize("options", [{}, {"compression": "group4"}, {"tiffinfo": {262: 0}}])
def test_bilevel_is_read_as_it_is_shown(path, options):
    Image.fromarray(random_pixels((7, 9)) > 99).save(path, **options)
    shown = np.asarray(Image.open(path).convert("L"))
    np.testing.assert_array_equal(read(path)[1].squeeze(), shown)
    np.testing.assert_array_equal(Image.open(copy(path)), shown)


def test_palette_of_one_bit(path):
    pixels, colours = random_pixels((7, 9)) > 99, np.array([[255, 0, 0], [0, 9, 200]])
    colormap = (320, "H", 6, list((colours.T * 257).ravel()), True)
    tifffile.imwrite(path, pixels, extratags=[colormap], metadata=None, **GREY)
    retag(path, PhotometricInterpretation=3)
    np.testing.assert_array_equal(tifffile.imread(copy(path)), colours[pixels.astype(int)])


def test_palette_with_alpha(path):
    picture = Image.fromarray(random_pixels((7, 9, 3))).convert("P").convert("PA")
    picture.putalpha(Image.fromarray(random_pixels((7, 9))))
    picture.save(path)
    np.testing.assert_array_equal(Image.open(copy(path)), picture.convert("RGBA"))


@pytest.mark.parametrize("how", [{"subfiletype": 1}, {}, {"subfiletype": 1, "subifds": 1}])
@pytest.mark.parametrize("metadata", [None, {}])
def test_a_thumbnail_in_front_is_passed_over(path, how, metadata):
    pixels = random_pixels((20, 32), np.uint16)
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(random_pixels((5, 8, 3)), metadata=metadata, **how)
        tiff.write(pixels, metadata=metadata)
    np.testing.assert_array_equal(tifffile.imread(copy(path)), pixels, strict=True)
    assert "thumbnail" in lost(path)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_psf_stored_with_white_as_zero_is_read_as_it_is_shown(path, dtype):
    shown = np.array([[0, 10, 0], [10, 200, 30]], dtype)
    tifffile.imwrite(path, ~shown, photometric="miniswhite")
    np.testing.assert_array_equal(read_psf(path, None, 99)[0], shown)


def test_psf_hyperstack_has_named_axes(path):
    pixels, metadata = random_pixels((1, 5, 2, 7, 9)), {"axes": "TZCYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite(path, pixels, imagej=True, metadata=metadata, resolution=(4, 4))
    np.testing.assert_array_equal(read_psf(path, None, 99)[0], pixels[0])
    assert read_psf_axes(path, 4) == ("ZCYX", (2, 0.25, 0.25))


def test_amira_voxel_size(path):
    box = "BoundingBox 0 0.8 0 1.2 1 3"
    tifffile.imwrite(path, random_pixels((5, 7, 9)), description=box, metadata=None)
    assert read(path)[0].voxel_size == pytest.approx((0.5, 0.2, 0.1))


def test_any_part_of_any_pages_can_be_read(path):
    pixels = random_pixels((2, 3, 7, 9))
    tifffile.imwrite(path, pixels, imagej=True, compression="zlib")
    parts = images.read_pages(path, read(path)[0], [4, 1], rows=slice(2, 5), columns=slice(3, 9))
    np.testing.assert_array_equal(np.stack(list(parts))[..., 0], pixels[[1, 0], 1, 2:5, 3:])


def test_what_tifffile_logs_becomes_one_warning_with_the_name(path, caplog):
    tifffile.imwrite(path, random_pixels((7, 9)), extratags=[(274, "H", 1, 0, True)])
    with pytest.warns(FileWarning, match=r"a\.tif .*ORIENTATION") as caught:
        read(path)
    assert (len(caught), caplog.records) == (1, [])
