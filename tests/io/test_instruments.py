"""Instruments' files and OME's formats, read and written."""

import json
import struct
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from ddir_torch.cli import main
from ddir_torch.io import images
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.io.optics import Channel, Optics

QUICK = ["--method", "richardson-lucy", "--max-iterations", "2"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(*shape):
    spots = 3e3 * (np.random.default_rng(0).random(shape) > 0.99)
    light = ndimage.gaussian_filter(spots, 1.2, axes=(-2, -1))
    return np.random.default_rng(1).poisson(light + 20).astype(np.uint16)


def read(path, scene=0):
    header = images.read_header(Path(path), scene)
    pages = list(images.read_pages(Path(path), header, range(header.page_count)))
    return header, np.reshape(pages, header.array_shape)


def deblur(line):
    return main(["deblur", *line.split(), *QUICK])


def records(report):
    return [json.loads(line) for line in Path(report).read_text().splitlines()]


def write_lif(path, named_arrays, hardware=""):
    """Each image is (name, array, its axes' numbers from the slowest, their steps); 0 is C."""
    elements, blocks = "", b""
    for number, (name, array, axes, steps) in enumerate(named_arrays):
        channels, dimensions = ['<ChannelDescription BytesInc="0"'], ""
        for axis, step, size, stride in zip(axes, steps, array.shape, array.strides, strict=True):
            if not axis:
                channels = [f'<ChannelDescription BytesInc="{n * stride}"' for n in range(size)]
                continue
            dimensions += (
                f'<DimensionDescription DimID="{axis}" NumberOfElements="{size}" BitInc="0" '
                f'Origin="5e-7" Length="{step * (size - 1)}" Unit="m" BytesInc="{stride}"/>'
            )
        rest = ' DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" BitInc="0" Unit=""'
        rest += ' NameOfMeasuredQuantity="" LUTName="Gray" IsLUTInverted="0"/>'
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>'
            f"{rest.join(channels)}{rest}</Channels><Dimensions>{dimensions}</Dimensions>"
            f'</ImageDescription><Attachment Name="HardwareSetting">{hardware}</Attachment></Image>'
            f'</Data><Memory Size="{array.nbytes}" MemoryBlockID="B{number}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 18, 0x2A, array.nbytes, 0x2A, 2)
        blocks += f"B{number}".encode("utf-16-le") + array.tobytes()
    text = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    start = struct.pack("<IIBI", 0x70, 5 + 2 * len(text), 0x2A, len(text))
    Path(path).write_bytes(start + text.encode("utf-16-le") + blocks)


SEQUENTIAL = """<ATLConfocalSettingDefinition NumericalAperture="1.2" Immersion="WATER"
 PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="600"><Spectro>
 <MultiBand Channel="1" LeftWorld="480" RightWorld="520" DyeName="Leica/EGFP"/>
 <MultiBand Channel="2" LeftWorld="580" RightWorld="620"/></Spectro></ATLConfocalSettingDefinition>
<LDM_Block_Sequential><LDM_Block_Sequential_List>
 <ATLConfocalSettingDefinition><Detector Channel="1" IsActive="0"/>
  <Detector Name="HyD 2" Channel="2" IsActive="1"/></ATLConfocalSettingDefinition>
 <ATLConfocalSettingDefinition><Detector Channel="1" IsActive="1"/>
  <Detector Name="PMT Trans" Channel="100" IsActive="1"/></ATLConfocalSettingDefinition>
</LDM_Block_Sequential_List></LDM_Block_Sequential>"""


def test_a_leica_files_scenes_need_no_flag_and_give_a_folder(capsys):
    pytest.importorskip("liffile")
    mosaic, side = values(2, 4, 3, 24, 20), values(3, 30, 20)  # M Z C Y X, and C Z X
    stack = "tiles", mosaic, (10, 3, 0, 2, 1), (1, 3e-7, 0, 1e-7, 1e-7)
    write_lif("a.lif", [stack, ("side view", side, (0, 3, 1), (0, 2e-7, 1e-7))], SEQUENTIAL)
    header, second = read("a.lif", 1)
    np.testing.assert_array_equal(second, mosaic[1].swapaxes(0, 1))
    assert header.voxel_size == pytest.approx((0.3, 0.1, 0.1))
    assert header.optics == (
        1.2,
        1.333,
        (
            ("HyD 2", 600, "confocal", 1),
            ("EGFP", 500, "confocal", 1.2),
            ("PMT Trans", None, "transmitted", None),
        ),
    )
    assert deblur("a.lif -o b.ome.tif") == 2
    assert "3 scenes of a.lif need a folder" in capsys.readouterr().err
    assert deblur("a.lif -o out --save-psf psfs") == 0
    names = ["side_view.ome.tif", "tiles-M1.ome.tif", "tiles-M2.ome.tif"]
    assert [record["output"] for record in records("out/ddir-report.jsonl")] == names
    result = tifffile.imread("out/tiles-M2.ome.tif")
    assert [np.array_equal(*pair) for pair in zip(result, second, strict=True)] == [0, 0, 1]
    rows, columns = (tifffile.imread("psfs/a.lif/side_view.ddir-psf.tif")[0].sum(n) for n in (1, 0))
    assert 200 / rows.max() > 2 * 100 / columns.max()  # in nanometres, it is longer in depth


def test_a_spectral_scans_steps_are_channels():
    pytest.importorskip("liffile")
    scan = values(2, 3, 16, 16)
    one_band = SEQUENTIAL.replace('<Detector Channel="1" IsActive="1"/>', "").replace(
        '"100" IsActive="1"', '"100" IsActive="0"'
    )
    write_lif("a.lif", [("scan", scan, (4, 5, 2, 1), (2.0, 2e-8, 1e-7, 1e-7))], one_band)
    header, found = read("a.lif")
    assert (header.stack_axes, header.seconds_apart) == ("TC", 2)
    assert [c.wavelength_nm for c in header.optics.channels] == pytest.approx([500, 520, 540])
    np.testing.assert_array_equal(found, scan)


def test_a_nikon_files_loops_are_put_in_order(monkeypatch):
    nd2 = pytest.importorskip("nd2")
    data = values(2, 3, 4, 2, 8, 6)

    class File:  # nothing can write the format
        sizes, dtype, metadata = dict(zip("TPZCYX", data.shape, strict=True)), data.dtype, None
        experiment = (SimpleNamespace(type="TimeLoop", parameters=SimpleNamespace(periodMs=500)),)
        read_frame = data.reshape(-1, 2, 8, 6).__getitem__

        def voxel_size(self):
            return 1, 1, 1

    monkeypatch.setattr(nd2, "ND2File", lambda path: nullcontext(File()))
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    assert images.scenes(Path("a.nd2")) == ["P1", "P2", "P3"]
    header, found = read("a.nd2", 2)
    assert (header.stack_axes, header.seconds_apart, header.voxel_size) == ("TCZ", 0.5, VoxelSize())
    np.testing.assert_array_equal(found, data[:, 2].swapaxes(1, 2))


def test_a_zeiss_file_with_scenes():
    czi = pytest.importorskip("pylibCZIrw.czi")
    from ddir_torch.io.instruments.czi import _optics

    data = values(2, 2, 2, 3, 12, 10)
    with czi.create_czi("a.czi") as file:
        for s, t, c, z in np.ndindex(data.shape[:4]):
            file.write(data[s, t, c, z, ..., None], (50 * s, 0), {"T": t, "C": c, "Z": z}, scene=s)
        file.write_metadata(
            channel_names={0: "a", 1: "b"}, scale_x=1e-7, scale_y=1e-7, scale_z=4e-7
        )
    header, found = read("a.czi", 1)
    assert (len(images.scenes(Path("a.czi"))), header.stack_axes) == (2, "TCZ")
    assert header.voxel_size == pytest.approx((0.4, 0.1, 0.1))
    assert [channel.name for channel in header.optics.channels] == ["a", "b"]
    np.testing.assert_array_equal(found, data[1])
    stated = """<ImageDocument><Metadata><Information><Instrument><Objectives><Objective>
      <LensNA>1.4</LensNA><Immersion>Oil</Immersion></Objective></Objectives></Instrument>
      <Image><Dimensions><Channels><Channel Name="a"><EmissionWavelength>509</EmissionWavelength>
      <AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode>
      <IlluminationType>Epifluorescence</IlluminationType><PinholeSizeAiry>0.8</PinholeSizeAiry>
      </Channel></Channels></Dimensions></Image></Information></Metadata></ImageDocument>"""
    assert _optics(ElementTree.fromstring(stated)) == (1.4, 1.515, (("a", 509, "confocal", 0.8),))


def test_mrc_and_deltavision():
    mrcfile, mrc = pytest.importorskip("mrcfile"), pytest.importorskip("mrc")
    data = values(2, 3, 16, 12)
    mrcfile.write("a.mrc", data[0], voxel_size=(500, 600, 2000))
    header, found = read("a.mrc")
    assert header.voxel_size == pytest.approx((0.2, 0.06, 0.05))
    np.testing.assert_array_equal(found, data[0])
    assert deblur("a.mrc -o out/ --sigma 1") == 0
    assert tifffile.TiffFile("out/a.ome.tif").series[0].axes == "ZYX"
    Path("cut.mrc").write_bytes(Path("a.mrc").read_bytes()[:1500])
    assert deblur("cut.mrc -o cut.tif --sigma 1") == 1
    assert "cut short" in records("cut.tif.ddir-report.jsonl")[0]["error"]

    stated = {"wave0": 525, "wave1": 630, "dx": 0.1, "dy": 0.1, "dz": 0.3, "LensNum": 10003}
    mrc.save(data, "a.dv", zAxisOrder="wz", metadata=stated)
    header, found = read("a.dv")
    assert (header.stack_axes, header.optics[:2]) == ("CZ", (1.35, 1.515))
    assert [channel.wavelength_nm for channel in header.optics.channels] == [525, 630]
    np.testing.assert_array_equal(found, data)
    Path("cut.dv").write_bytes(Path("a.dv").read_bytes()[:1500])
    with pytest.raises(ValueError, match="cut short"):
        read("cut.dv")


@pytest.mark.parametrize(
    ("name", "scene", "axes", "voxel", "na", "wavelengths", "mode"),
    [
        ("toxo.dv", 0, "CZ", (0.3, 0.1326), 1.35, [525, 632], "widefield"),
        ("zstack.nd2", 0, "Z", (6, 0.3234), 0.75, [512], "widefield"),
        ("xz.lif", 1, "CZ", (0.1403, 0.2291), 1.3, [517, 659], "confocal"),
    ],
)
def test_real_files(name, scene, axes, voxel, na, wavelengths, mode, data_folder):
    for library in ("nd2", "mrc", "liffile"):
        pytest.importorskip(library)
    header, _ = read(data_folder / "microscopy/native" / name, scene)
    assert (header.stack_axes, header.optics.numerical_aperture) == (axes, na)
    assert header.voxel_size[:2] == pytest.approx(voxel, rel=1e-3)
    assert [(round(c.wavelength_nm), c.mode) for c in header.optics.channels] == [
        (nanometres, mode) for nanometres in wavelengths
    ]


STATED = Header(
    16,
    1100,
    np.dtype(np.uint16),
    stack_shape=(2, 3, 2),
    stack_axes="TZC",
    voxel_size=VoxelSize(0.3, 0.1, 0.1),
    seconds_apart=1.5,
    optics=Optics(1.2, 1.333, (Channel("GFP", 510, "confocal"), Channel("<b>", 600, "widefield"))),
    processing={"processing": "deconvolved"},
)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
def test_omes_formats_keep_the_axes_and_optics(name):
    zarr, ome_types = pytest.importorskip("zarr"), pytest.importorskip("ome_types")
    data = values(*STATED.array_shape)
    images.write(Path(name), STATED, iter(data.reshape(-1, *STATED.page_shape)))
    header, found = read(name)
    assert (header.voxel_size, header.seconds_apart, header.optics) == (
        STATED.voxel_size,
        1.5,
        STATED.optics,
    )
    if name == "a.ome.tif":
        document, stored = ome_types.from_tiff(name, validate=False), tifffile.imread(name)
    else:
        document = ome_types.from_xml(Path(name, "OME/METADATA.ome.xml"))
        stored, data = zarr.open_group(name)["0"][:], data.swapaxes(1, 2)
        halved = data.reshape(2, 2, 3, 8, 2, 550, 2).mean((4, 6))
        np.testing.assert_allclose(zarr.open_group(name)["1"][:], halved, atol=0.5)
    np.testing.assert_array_equal(stored, data)
    np.testing.assert_array_equal(found, data)
    assert document.images[0].annotation_refs[0].ref.value["processing"] == "deconvolved"


def test_a_zarr_plate_is_one_input_whose_results_stay_and_are_guarded(capsys):
    zarr = pytest.importorskip("zarr")
    plate = zarr.open_group("in/plate.zarr", mode="w")
    plate.attrs["ome"] = {"version": "0.5", "plate": {"wells": [{"path": "A/1"}, {"path": "B/2"}]}}
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    finest = {
        "path": "s0",
        "coordinateTransformations": [{"type": "scale", "scale": [300, 90, 90]}],
    }
    for well in ("A/1", "B/2"):
        plate.create_group(well).attrs["ome"] = {"well": {"images": [{"path": "0"}]}}
        image = plate.create_group(f"{well}/0")
        image.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": [finest]}]}
        image.create_array("s0", data=values(5, 16, 16), chunks=(2, 8, 8))
    header, found = read("in/plate.zarr", 1)
    assert header.voxel_size == pytest.approx((0.3, 0.09, 0.09))
    np.testing.assert_array_equal(found, values(5, 16, 16))

    for sigma, done in ((1, "2 done"), (1, "2 already up to date"), (1.2, "2 done")):
        assert deblur(f"in -o out --sigma {sigma}") == 0
        assert done in capsys.readouterr().err
    result = Path("out/plate.zarr.scenes/B_2_0.ome.zarr")
    assert read(result)[0].voxel_size == header.voxel_size
    (result / "notes.txt").write_text("mine")
    assert deblur("in -o out --sigma 1") == 1
    assert (result / "notes.txt").exists()
    assert deblur("in/plate.zarr/A/1/0 -o in/plate.zarr --sigma 1 --overwrite") == 2


def test_an_ome_tiffs_immersion_and_mode_are_used(capsys):
    stated = Optics(0.8, None, (Channel(None, 510, "confocal"),))
    header = Header(24, 24, np.dtype("u2"), voxel_size=VoxelSize(None, 0.1, 0.1), optics=stated)
    images.write(Path("a.ome.tif"), header, iter(values(1, 24, 24)[..., None]))
    text = tifffile.tiffcomment("a.ome.tif")
    tifffile.tiffcomment("a.ome.tif", text.replace("LensNA", 'Immersion="Water" LensNA'))
    for flags in ("", "--na 0.8"):
        assert deblur(f"a.ome.tif -o b.tif {flags}") == 0
        [record] = records("b.tif.ddir-report.jsonl")
        assert record["psf"] == "computed: a confocal PSF (1 AU) for NA 0.8, index 1.333, 510 nm"
    tifffile.tiffcomment("a.ome.tif", text.replace("LaserScanningConfocalMicroscopy", "SPIM"))
    assert deblur("a.ome.tif -o c.tif") == 1
    assert "light sheet microscope" in capsys.readouterr().err
    np.save("a.npy", values(24, 24))
    assert deblur("a.npy -o b.npy") == 2
    assert "no input states its optics" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "library", "module", "words"),
    [
        ("a.nd2", "nd2", "nd2", "Nikon ND2"),
        ("a.lif", "liffile", "lif", "Leica LIF"),
        ("a.czi", "pylibCZIrw.czi", "czi", "Zeiss CZI"),
        ("a.dv", "mrc", "deltavision", "DeltaVision"),
        ("a.mrc", "mrcfile", "mrc", "MRC"),
    ],
)
def test_a_damaged_file_and_a_missing_extra_are_named(
    name, library, module, words, monkeypatch, capsys
):
    Path(name).write_bytes(b"nothing of the kind" * 100)
    assert deblur(f"{name} -o b.tif") == 1
    assert f"{name}: failed" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"ddir_torch.io.instruments.{module}", raising=False)
    assert deblur(f"{name} -o b.tif") == 1
    [record] = records("b.tif.ddir-report.jsonl")
    assert words in record["error"]
    assert 'pip install "ddir-torch[microscopy]"' in record["error"]
