"""What a picture says of itself, and how much of that reaches an output."""

import struct
import zlib
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
import tifffile
from image_files import copy, lost, random_pixels, read
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from PIL.ExifTags import GPS, IFD, Base

from ddir_torch.io import FileWarning, images, tone
from ddir_torch.io.header import Header, VoxelSize

XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="%d" xmp:Rating="5"/></x:xmpmeta>'
SUFFIXES = [".jpg", ".png", ".tif"]


def picture():
    return Image.fromarray(random_pixels((8, 12, 3)))


def exif_of(main=(), details=()):
    tags = Image.Exif()
    tags.update(dict(main) | ({IFD.Exif: dict(details)} if details else {}))
    return tags.tobytes()


def png_with(path, kind, body, after_the_pixels=False):
    content = imagecodecs.png_encode(np.asarray(picture()))
    chunk = struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
    at = -12 if after_the_pixels else 33
    path.write_bytes(content[:at] + chunk + content[at:])
    return path


@pytest.mark.parametrize("first", SUFFIXES)
@pytest.mark.parametrize("second", SUFFIXES)
def test_exif_and_xmp_pass_through_any_two_formats(tmp_path, first, second):
    main = {Base.Make: "maker", IFD.GPSInfo: {GPS.GPSLatitudeRef: "N"}}
    details = {Base.ExposureTime: 0.125, Base.LensModel: "lens", IFD.Interop: {1: "R98"}}
    picture().save(tmp_path / "a.jpg", exif=exif_of(main, details), xmp=XMP % 1)
    between = copy(tmp_path / "a.jpg", first).rename(tmp_path / f"b{first}")
    assert not lost(between, second)
    with Image.open(copy(between, second)) as result:
        tags = result.getexif()
        assert (tags[Base.Make], tags.get_ifd(IFD.GPSInfo)[GPS.GPSLatitudeRef]) == ("maker", "N")
        assert tags.get_ifd(IFD.Exif)[Base.ExposureTime] == 0.125
        assert tags.get_ifd(IFD.Interop) == {1: "R98"}
        assert result.info["xmp"] == XMP % 1
    assert "the EXIF; the XMP" in lost(between, ".npy")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_exif_keeps_its_accents_and_types_when_the_picture_is_turned(tmp_path, suffix):
    name, bias = "Zoë\0".encode(), struct.pack(">ii", 1, 3)
    entries = [(274, 3, 1, 6 << 16), (315, 2, len(name), 76), (34665, 4, 1, 50), (37380, 10, 1, 68)]
    main, details = (
        [struct.pack(">HHII", *e) for e in part] for part in (entries[:3], entries[3:])
    )
    tags = b"".join(
        [b"MM\0*\0\0\0\x08\0\3", *main, bytes(4), b"\0\1", *details, bytes(4), bias, name]
    )
    content = copy(png_with(tmp_path / "a.png", b"eXIf", tags), suffix).read_bytes()
    order = "<" if suffix == ".tif" else ">"
    for expected in (
        name,
        struct.pack(f"{order}HHI", 37380, 10, 1),
        struct.pack(f"{order}ii", 1, 3),
    ):
        assert expected in content


@pytest.mark.parametrize("layout", [{"bigtiff": True}, {"byteorder": ">"}])
def test_exif_in_any_kind_of_tiff(tmp_path, layout):
    tifffile.imwrite(tmp_path / "a.tif", random_pixels((2, 7, 9)), **layout)
    header, pages = read(tmp_path / "a.tif")
    header = replace(header, exif=exif_of((), {Base.LensModel: "a long lens", Base.ColorSpace: 1}))
    with (tmp_path / "a.tif").open("wb") as file:
        images.write_pages(file, tmp_path / "a.tif", header, iter(pages))
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as new:
        assert new.pages[0].tags["ExifTag"].value == {"LensModel": "a long lens", "ColorSpace": 1}
        np.testing.assert_array_equal(new.asarray(), pages[..., 0])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_no_pixel_size_is_invented(tmp_path, suffix):
    picture().save(tmp_path / "a.jpg", exif=exif_of({Base.Make: "maker"}))
    target = copy(tmp_path / "a.jpg", suffix)
    assert read(target)[0].resolution is None
    with Image.open(target) as result:
        assert not result.info.get("jfif_unit")
        assert suffix == ".jpg" or "dpi" not in result.info


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("size", [0.065, 6.5])
def test_imagejs_pixel_size_reaches_any_format(tmp_path, suffix, size):
    calibration = {"resolution": (1 / size, 0.5 / size), "metadata": {"unit": "micron"}}
    tifffile.imwrite(tmp_path / "a.tif", random_pixels((7, 9)), imagej=True, **calibration)
    target = copy(tmp_path / "a.tif", suffix)
    assert read(target)[0].voxel_size[1:] == pytest.approx((2 * size, size), rel=1e-3)
    if suffix != ".tif":
        assert float(Image.open(target).info["dpi"][0]) == pytest.approx(25400 / size, rel=1e-3)


def test_slices_are_written_with_their_voxel_size(tmp_path):
    header = Header(7, 9, np.dtype("f4"), stack_shape=(3,), voxel_size=VoxelSize(2, 0.5, 0.25))
    with (tmp_path / "a.tif").open("wb") as file:
        images.write_pages(file, tmp_path / "a.tif", header, iter(np.ones((3, 7, 9, 1), "f4")))
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.series[0].axes, tiff.pages[0].resolution) == ("ZYX", (4, 2))
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (2, "um")


def test_jpeg_comment_and_iptc_are_kept_and_other_segments_named(tmp_path):
    iptc = b"Photoshop 3.0\x008BIM\x04\x04\0\0\0\0\0\x08\x1c\x02\x78\0\x03cat"
    extra = b"\xff\xed" + struct.pack(">H", len(iptc) + 2) + iptc + b"\xff\xec\0\x08Ducky\0"
    picture().save(tmp_path / "a.jpg", comment="a wall", extra=extra)
    with Image.open(copy(tmp_path / "a.jpg")) as result:
        assert (result.info["comment"], result.app["APP13"]) == (b"a wall", iptc)
    assert lost(tmp_path / "a.jpg").endswith(": the JPEG segment APP12 (Ducky)")
    assert "the IPTC record" in lost(tmp_path / "a.jpg", ".png")


def test_png_text_is_kept_and_xmp_too_long_for_a_jpeg_is_named(tmp_path):
    text = PngImagePlugin.PngInfo()
    text.add_text("Author", "Zoë", zip=True)
    text.add_text("Title", "wall")
    text.add_itxt("XML:com.adobe.xmp", "<x/>" * 20000, zip=True)
    picture().save(tmp_path / "a.png", pnginfo=text)
    assert Image.open(copy(tmp_path / "a.png")).text == Image.open(tmp_path / "a.png").text
    assert "the XMP; the PNG's text" in lost(tmp_path / "a.png", ".jpg")
    assert Image.open(copy(tmp_path / "a.png", ".jpg")).size == (12, 8)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("way", ["raw profile", "xmp", "late chunk"])
def test_png_stays_the_same_way_up(tmp_path, way, suffix):
    tags = exif_of({Base.Orientation: 6})
    raw = f"\nexif\n{len(tags):8}\n{tags.hex()}\n".encode()
    chunk = {
        "raw profile": (b"zTXt", b"Raw profile type exif\0\0" + zlib.compress(raw)),
        "xmp": (b"iTXt", b"XML:com.adobe.xmp" + bytes(5) + XMP % 6),
        "late chunk": (b"eXIf", tags[6:], True),
    }[way]
    path = png_with(tmp_path / "a.png", *chunk)
    upright = np.rot90(picture(), -1)
    np.testing.assert_array_equal(ImageOps.exif_transpose(Image.open(path)), upright)
    shown = np.asarray(ImageOps.exif_transpose(Image.open(copy(path, suffix))), int)
    assert np.abs(shown - upright).mean() < 3


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damaged_exif_does_not_cost_the_picture(tmp_path, suffix):
    path = png_with(tmp_path / "a.png", b"eXIf", b"MM\0*")
    assert read(copy(path, suffix))[1].shape == (1, 8, 12, 3)


def test_what_libpng_logs_becomes_one_warning_with_the_name(tmp_path, caplog, capfd):
    path = png_with(tmp_path / "a.png", b"sBIT", b"\x08")
    with pytest.warns(FileWarning, match=r"a\.png .*sBIT") as caught:
        read(path)
    assert (len(caught), caplog.records, capfd.readouterr().err) == (1, [], "")


SRGB_GREY = 0.21404  # the light at half of sRGB's scale


@pytest.mark.parametrize(
    ("name", "options", "light"),
    [
        ("a.jpg", {}, None),
        ("a.png", {}, None),
        ("a.jpg", {"exif": exif_of({Base.Make: "maker"})}, SRGB_GREY),
        ("a.tif", {"exif": exif_of({Base.Make: "maker"})}, None),
        ("a.tif", {"exif": exif_of((), {Base.ColorSpace: 1})}, SRGB_GREY),
        ("a.jpg", {"exif": exif_of((), {Base.ColorSpace: 65535, IFD.Interop: {1: "R03"}})}, 0.2178),
        ("a.tif", {"icc_profile": ImageCms.core.createProfile("sRGB")}, SRGB_GREY),
        ("a.png", {"icc_profile": imagecodecs.cms_profile("adobergb")}, 0.2178),
        ("a.png", {"icc_profile": imagecodecs.cms_profile("linearrgb")}, None),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else None,
)
def test_tone_curve_from_exif_or_profile(tmp_path, name, options, light):
    if not isinstance(profile := options.get("icc_profile", b""), bytes):
        options = {"icc_profile": ImageCms.ImageCmsProfile(profile).tobytes()}
    picture().save(tmp_path / name, **options)
    curve = images.read_header(tmp_path / name).tone
    assert (curve and curve.to_linear(0.5)) == pytest.approx(light, abs=2e-4)


@pytest.mark.parametrize(
    ("kind", "body", "light"),
    [
        (b"sRGB", b"\0", SRGB_GREY),
        (b"gAMA", struct.pack(">I", 50000), 0.25),
        (b"gAMA", struct.pack(">I", 100000), None),
        (b"cICP", bytes([9, 16, 0, 1]), 92.25 / 10000),  # PQ
        (b"cICP", bytes([9, 18, 0, 1]), 1 / 12),  # HLG
    ],
)
def test_tone_curve_from_png_chunks(tmp_path, kind, body, light):
    curve = images.read_header(copy(png_with(tmp_path / "a.png", kind, body))).tone
    assert (curve and curve.to_linear(0.5)) == pytest.approx(light, abs=2e-5)


@pytest.mark.parametrize("curve", [tone.SRGB, tone.power_law(2.2, ""), tone.video_curve(1, "")])
def test_tone_curves_are_undone_exactly_and_clip_nothing(curve):
    levels = np.arange(-20, 300, dtype=np.float32) / 255
    np.testing.assert_allclose(curve.from_linear(curve.to_linear(levels)), levels, atol=1e-6)
