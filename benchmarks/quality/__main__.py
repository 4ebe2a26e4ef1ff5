"""Run the chosen comparisons."""

import argparse
import os
from pathlib import Path

from . import parts
from .picture import picture

PARTS = {
    "paper": parts.paper_cells,
    "set12": parts.set12,
    "bm3d": parts.bm3d_sample,
    "deep": parts.deep_denoiser,
    "open": parts.open_boundary,
    "phase_ct": parts.phase_ct,
    "sparse_ct": parts.sparse_ct,
    "denoising": parts.denoising,
    "picture": picture,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks.quality")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default all")
parser.add_argument(
    "--data",
    type=Path,
    default=os.environ.get("DDIR_DATA", "."),
    help="the folder that holds the public data; default $DDIR_DATA",
)
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")
for name in arguments.parts or PARTS:
    print(f"## {name}\n")
    PARTS[name](arguments.data)
