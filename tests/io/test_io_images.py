import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from image_files import copy, random_pixels, read
from PIL import Image, ImageCms, ImageOps

from ddir_torch.io import images
from ddir_torch.io.header import to_file_type


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_depth_and_channels(tmp_path, dtype, samples):
    pixels = random_pixels((7, 9, samples), dtype).squeeze()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    copied = imagecodecs.png_decode(copy(tmp_path / "a.png").read_bytes())
    assert copied.dtype == dtype
    np.testing.assert_array_equal(copied, pixels)
    assert read(tmp_path / "a.png")[0].extras == (samples in (2, 4))


@pytest.mark.parametrize(
    ("mode", "options", "seen_as"),
    [
        ("P", {}, "RGB"),
        ("P", {"transparency": 3}, "RGBA"),
        ("L", {"transparency": 3}, "LA"),
        ("RGB", {"transparency": (1, 2, 3)}, "RGBA"),
        ("1", {}, "L"),
    ],
)
def test_png_palettes_and_transparency_are_expanded(tmp_path, mode, options, seen_as):
    Image.fromarray(random_pixels((7, 9, 3))).convert(mode).save(tmp_path / "a.png", **options)
    expected = np.asarray(Image.open(tmp_path / "a.png").convert(seen_as))
    np.testing.assert_array_equal(read(tmp_path / "a.png")[1].squeeze(), expected)


@pytest.mark.parametrize("source", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("target", [".png", ".jpg", ".tif"])
def test_pixel_size_and_colour_profile_carry_over(tmp_path, source, target):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    path = tmp_path / f"a{source}"
    Image.fromarray(random_pixels((8, 9, 3))).save(path, dpi=(300, 150), icc_profile=profile)
    with Image.open(copy(path, target)) as copied:
        assert [float(dots) for dots in copied.info["dpi"]] == pytest.approx([300, 150], abs=0.02)
        assert copied.info["icc_profile"] == profile


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_applied_once(tmp_path, suffix, orientation):
    tags = Image.Exif()
    tags.update({274: orientation, 271: "maker"})
    path = tmp_path / f"a{suffix}"
    Image.fromarray(random_pixels((8, 12, 3))).save(path, exif=tags)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(path)))
    np.testing.assert_array_equal(read(path)[1][0], upright)
    copied = Image.open(copy(path))
    assert np.abs(np.asarray(ImageOps.exif_transpose(copied)) - upright.astype(int)).mean() < 3
    assert copied.getexif()[271] == "maker"


def test_cmyk_jpeg_stays_cmyk(tmp_path):
    Image.new("CMYK", (9, 8), (10, 60, 120, 200)).save(tmp_path / "a.jpg")
    assert Image.open(copy(tmp_path / "a.jpg")).getpixel((3, 3)) == (10, 60, 120, 200)


GREY = {"photometric": "minisblack"}
TIFFS = {
    "int16": ((7, 9), np.int16, {}, 1),
    "float lzw": ((7, 9), np.float32, {"compression": "lzw"}, 1),
    "big-endian": ((2, 7, 9), np.uint16, {"byteorder": ">"}, 2),
    "big-endian deflate": ((2, 7, 9), np.uint16, {"byteorder": ">", "compression": "zlib"}, 2),
    "tiled": ((40, 50), np.uint16, {"tile": (16, 16), "compression": "zstd"}, 1),
    "planar": ((3, 7, 9), np.uint16, {"photometric": "rgb", "planarconfig": "separate"}, 1),
    "planar pages": ((2, 3, 7, 9), np.uint8, {"photometric": "rgb", "planarconfig": 2}, 2),
    "alpha": ((7, 9, 4), np.uint8, {"photometric": "rgb"}, 1),
    "five channels": ((7, 9, 5), np.uint8, {**GREY, "planarconfig": "contig"}, 1),
    "three pages": ((3, 7, 9), np.uint8, GREY, 3),
    "four bare pages": ((4, 7, 9), np.uint8, {**GREY, "metadata": None}, 4),
    "pages three wide": ((5, 7, 3), np.uint8, GREY, 5),
    "one page of a stack": ((1, 7, 9), np.uint8, GREY, 1),
    "trailing axis": ((2, 7, 9, 1), np.uint8, GREY, 2),
    "inverted": ((7, 9), np.uint8, {"photometric": "miniswhite"}, 1),
    "hyperstack": ((2, 3, 7, 9), np.uint16, {"imagej": True}, 6),
    "one directory": ((5, 7, 9), np.uint16, {"imagej": True, "truncate": True}, 5),
    "ome": ((2, 3, 7, 9), np.uint16, {**GREY, "ome": True}, 6),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_tiff_comes_back_as_it_was(tmp_path, kind):
    shape, dtype, options, pages = TIFFS[kind]
    pixels = random_pixels(shape, dtype)
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    assert read(tmp_path / "a.tif")[0].page_count == pages
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as new:
        np.testing.assert_array_equal(new.asarray(), pixels, strict=True)
        with tifffile.TiffFile(tmp_path / "a.tif") as old:
            assert new.series[0].axes == old.series[0].axes
            assert new.pages[0].photometric == old.pages[0].photometric


def test_tiff_keeps_voxel_size_and_orientation(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif",
        random_pixels((3, 7, 9)),
        imagej=True,
        resolution=(1 / 0.65, 1 / 0.5),
        metadata={"axes": "ZYX", "spacing": 2.5, "unit": "um"},
        extratags=[(274, "H", 1, 6, False)],
    )
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as tiff:
        assert tiff.pages[0].resolution == pytest.approx((1 / 0.65, 2))
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (2.5, "um")
        assert tiff.pages[0].tags[274].value == 6


def test_tiff_pages_written_one_by_one_are_a_stack_without_the_thumbnail(tmp_path):
    pixels = random_pixels((3, 8, 10))
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in pixels:
            tiff.write(page)
        tiff.write(pixels[0, ::2, ::2], subfiletype=1)
    np.testing.assert_array_equal(tifffile.imread(copy(tmp_path / "a.tif")), pixels)


def test_tiff_pages_of_different_sizes_are_refused(tmp_path):
    for shape in [(8, 10), (6, 10)]:
        tifffile.imwrite(tmp_path / "a.tif", random_pixels(shape), append=True)
    with pytest.raises(ValueError, match=r"\(8, 10\).*page 2 is \(6, 10\)"):
        read(tmp_path / "a.tif")


def test_tiff_palette_is_colour_except_in_imagej(tmp_path):
    picture = Image.fromarray(random_pixels((7, 9, 3))).convert("P")
    picture.save(tmp_path / "a.tif")
    np.testing.assert_array_equal(tifffile.imread(copy(tmp_path / "a.tif")), picture.convert("RGB"))
    tint = random_pixels((3, 256), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", np.asarray(picture), imagej=True, colormap=tint)
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), picture)
        np.testing.assert_array_equal(tiff.pages[0].colormap, tint)


@pytest.mark.parametrize(
    ("shape", "pages", "colours"),
    [((7, 9), 1, 1), ((3, 7, 9), 3, 1), ((7, 9, 3), 1, 3), ((7, 9, 1), 1, 1), ((2, 4, 7, 9), 8, 1)],
)
def test_npy_of_any_order_and_byte_order(tmp_path, shape, pages, colours):
    pixels = np.asfortranarray(random_pixels(shape, ">f4"))
    np.save(tmp_path / "a.npy", pixels)
    header, _ = read(tmp_path / "a.npy")
    assert (header.page_count, header.colours) == (pages, colours)
    np.testing.assert_array_equal(np.load(copy(tmp_path / "a.npy")), pixels)
    with tifffile.TiffFile(copy(tmp_path / "a.npy", ".tif")) as tiff:
        assert len(tiff.pages) == pages
        np.testing.assert_array_equal(tiff.asarray().squeeze(), pixels.squeeze())


WRITERS = {
    "a.png": lambda path, x: Image.fromarray(x[0]).save(path),
    "a.jpg": lambda path, x: Image.fromarray(x[0]).save(path),
    "a.npy": np.save,
    "shaped.tif": tifffile.imwrite,
    "bare.tif": lambda path, x: tifffile.imwrite(path, x, metadata=None),
    "deflate.tif": lambda path, x: tifffile.imwrite(path, x, metadata=None, compression="zlib"),
    "imagej.tif": lambda path, x: tifffile.imwrite(path, x, imagej=True),
    "large.tif": lambda path, x: tifffile.imwrite(path, x, imagej=True, truncate=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_refused_or_still_whole(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, random_pixels((5, 16, 16)))
    content, (_, whole) = path.read_bytes(), read(path)
    refused = 0
    for length in range(0, len(content), 13):
        path.write_bytes(content[:length])
        try:
            _, pages = read(path)
        except ValueError:
            refused += 1
        else:
            np.testing.assert_array_equal(pages, whole, err_msg=f"cut at {length}")
    assert refused > len(content) // 13 * 0.9


@pytest.mark.parametrize("array", [np.ones((4, 5), complex), np.ones(5), np.ones((0, 5)), [{}]])
def test_arrays_that_are_not_images_are_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=r"complex|two axes|empty|not an array of numbers"):
        read(tmp_path / "a.npy")


def test_header_of_a_huge_picture_is_read_without_its_pixels(tmp_path):
    Image.new("L", (8, 8)).save(tmp_path / "a.jpg")
    content = (tmp_path / "a.jpg").read_bytes()
    size_at = content.index(b"\xff\xc0") + 5
    huge = content[:size_at] + struct.pack(">HH", 60000, 50000) + content[size_at + 4 :]
    (tmp_path / "a.jpg").write_bytes(huge)
    assert images.read_header(tmp_path / "a.jpg").page_shape == (60000, 50000, 1)


def test_a_format_that_would_lose_values_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((5, 6), np.float32))
    with pytest.raises(ValueError, match=r"\.png file cannot hold .*float32"):
        copy(tmp_path / "a.npy", ".png")


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "u8"])
def test_integers_are_rounded_and_clipped_never_wrapped(dtype):
    converted = to_file_type(np.array([-1e30, 1.4, 1.6, 1e30], np.float32), np.dtype(dtype))
    assert list(converted[:3]) == [np.iinfo(dtype).min, 1, 2]
    assert converted[3] == pytest.approx(np.iinfo(dtype).max, rel=1e-15)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_floats_are_not_clipped(dtype):
    assert list(to_file_type(np.array([-3.5, 700], np.float32), np.dtype(dtype))) == [-3.5, 700]


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy"])
def test_a_write_that_the_system_cuts_short_is_never_taken_for_whole(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    np.save(tmp_path / "a.npy", random_pixels((30, 30)))
    target = copy(tmp_path / "a.npy", suffix)
    size, limits = target.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    target.unlink()
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 5, limits[1]))
    try:
        with pytest.raises(OSError, match=f"too large.*copy{suffix}"):
            copy(tmp_path / "a.npy", suffix)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not target.exists()
