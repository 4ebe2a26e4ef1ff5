"""Run the chosen parts: print their tables, and write a contact sheet for each.

A part is a module of this package with a function `cases(data, work)` that yields `sheet.Case`s.
`data` is the folder of measured files, and `work` an empty folder that is removed afterwards.
"""

import argparse
import importlib
import itertools
import os
import pkgutil
import tempfile
from pathlib import Path

from . import sheet

MODULES = (
    importlib.import_module(f"{__package__}.{module.name}")
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if module.name != "__main__"
)
PARTS = {m.__name__.rpartition(".")[2]: m.cases for m in MODULES if hasattr(m, "cases")}

parser = argparse.ArgumentParser(prog="python -m benchmarks.measured")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default all")
parser.add_argument(
    "--data",
    type=Path,
    default=os.environ.get("DDIR_DATA"),
    metavar="DIR",
    help="the folder that holds photographs/, microscopy/ and ct/; default $DDIR_DATA",
)
parser.add_argument(
    "--output", "-o", type=Path, default=Path(), metavar="DIR", help="the folder for the sheets"
)
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}; choose from {', '.join(PARTS)}")
if arguments.data is None or not arguments.data.is_dir():
    parser.error("name the folder of measured files with --data or DDIR_DATA")

for part in arguments.parts or PARTS:
    print(f"## {part}\n", flush=True)
    shown = []
    with tempfile.TemporaryDirectory() as work:
        cases = PARTS[part](arguments.data, Path(work))
        for _, group in itertools.groupby(cases, key=lambda case: case.table):
            rows = list(group)
            print(sheet.table(rows), end="\n\n", flush=True)
            shown += [case for case in rows if case.pictures]
    if shown:
        path = arguments.output / f"{part}.png"
        sheet.write(shown, path)
        print(f"Wrote {path}\n")
