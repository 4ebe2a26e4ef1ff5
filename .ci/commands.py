"""Run every command of an installed ddir-torch on small files, in the current folder."""

import os
import shutil
import subprocess
import sys
import time
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile
import typer
from scipy import ndimage
from skimage import data, io, transform

import ddir_torch
from ddir_torch.cli import app, main

# Each command, with a file that it must write.
COMMANDS = {
    "doctor": None,
    "demo -o demo": "demo/ddir-demo.png",
    "deblur photo.jpg -o photo.png --sigma 1.5 --plot": "photo.png",
    "deblur photo.jpg -o blind.png --blind --save-psf psf.png": "psf.png",
    "deblur stack.tif -o volume.tif --na 1.4 --wavelength 520": "volume.tif",
    "deblur stack.tif -o lucy.ome.tif --sigma 1,1,1 --method richardson-lucy": "lucy.ome.tif",
    "ct sinogram.npy -o slice.tif --angles 0:180": "slice.tif",
    "ct rows.npy -o cone.tif --cone --source-distance 900 --detector-distance 90 --cell-size 1 "
    "--angles 0:360 --max-iterations 2": "cone.tif",
    "reproduce phase_ct --quick -o paper": "paper/phase_ct-quick.csv",
    "train clean -o trained.safetensors --steps 1 --stages 1": "trained.safetensors",
}


def write_inputs() -> None:
    scene = data.camera()[100:196, 200:296]
    Path("clean").mkdir()
    io.imsave("clean/scene.png", scene)
    io.imsave("photo.jpg", ndimage.gaussian_filter(scene, 1.5))
    random = np.random.default_rng(0)
    beads = ndimage.gaussian_filter(2e4 * (random.random((12, 40, 40)) < 0.002), 1.2)
    stack = random.poisson(beads + 10).astype(np.uint16)
    voxels = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("stack.tif", stack, imagej=True, resolution=(10, 10), metadata=voxels)
    phantom = transform.resize(data.shepp_logan_phantom(), (48, 48))
    sinogram = transform.radon(phantom, np.arange(0, 360, 4), circle=False).T
    rows = sinogram + random.normal(0, 0.1, (4, *sinogram.shape))
    np.save("sinogram.npy", rows[0, :45])
    np.save("rows.npy", rows)


if "--without-compiler" in sys.argv:
    os.environ["PATH"] = str(Path(shutil.which("ddir")).parent)
    os.environ["XDG_CACHE_HOME"] = str(Path.cwd())
    os.environ.pop("CXX", None)
assert not Path(ddir_torch.__file__).is_relative_to(Path(__file__).parents[1] / "ddir_torch")
assert files("ddir_torch").joinpath("py.typed").is_file()
assert files("ddir_torch.napari").joinpath("napari.yaml").is_file()
untried = set(typer.main.get_command(app).commands) - {line.split()[0] for line in COMMANDS}
assert not untried, f"add {untried} to {__file__}"

subprocess.run(["ddir", "--version"], check=True)
write_inputs()
for line, output in COMMANDS.items():
    start, status = time.process_time(), main(line.split())
    print(f"ddir {line}: status {status}, {time.process_time() - start:.0f} s", flush=True)
    assert status == 0
    assert not output or Path(output).stat().st_size

for library, name, extra in (("astropy", "a.fits", "fits"), ("nd2", "a.nd2", "microscopy")):
    if not find_spec(library):
        Path(name).write_text("SIMPLE  = T" if extra == "fits" else "?")
        assert main(["deblur", name, "-o", f"{extra}.tif", "--sigma", "1"]) == 1
        assert f"ddir-torch[{extra}]" in Path(f"{extra}.tif.ddir-report.jsonl").read_text()
