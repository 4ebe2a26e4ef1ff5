"""Build every Triton kernel for NVIDIA and AMD GPUs, without one, and list what each uses.

The exit status is 1 if a kernel spills, or needs more shared memory than a GPU is sure to have.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from ddir_torch.doctor import all_jobs
from ddir_torch.kernels import launch

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
MOST_SHARED_BYTES = 2**16
_INSTRUCTION_BYTES = 16
_TYPES = {
    **{torch.float32: "*fp32", torch.float64: "*fp64"},
    **{torch.int32: "*i32", torch.int64: "*i64", torch.bool: "*u1"},
    **{int: "i32", float: "fp32", bool: "u1"},
}


class Build(NamedTuple):
    job: str
    kernel: str
    target: str
    registers: int
    spilled: int  # bytes a thread
    shared: int  # bytes
    vector_loads: int  # of 16 bytes, in the code
    loops: list[tuple[int, int]]  # each innermost one's instructions and multiply-adds, on NVIDIA


def builds(names: list[str], targets: list[str], dtype: torch.dtype) -> Iterator[Build]:
    """Of the launches that each job makes for its example."""
    known: dict[tuple[str, str], Any] = {}
    for name, job in all_jobs().items():
        if (names and name not in names) or (launcher := job.kernel("triton")) is None:
            continue
        with mock.patch.object(launch, "_start") as start:
            launcher(*job.example_on(torch.device("cpu"), dtype))
        sources = [_source(*call.args) for call in start.call_args_list]
        for key, (source, options) in {pair[0].hash(): pair for pair in sources}.items():
            for target in targets:
                if (key, target) not in known:
                    built = triton.compile(source, TARGETS[target], options)
                    usage = *_usage(built), built.metadata.shared, *_code(built)
                    known[key, target] = built.name, target, *usage
                yield Build(name, *known[key, target])


def _source(
    kernel: Any, _: int, arguments: tuple[Any, ...], constants: Any
) -> tuple[Any, dict[str, int]]:
    values = dict(zip(kernel.arg_names, arguments, strict=False)) | constants
    signature, fixed = {}, {}
    for parameter in kernel.params:
        value = values.pop(parameter.name, parameter.default)
        if parameter.is_constexpr or value is None:
            signature[parameter.name], fixed[parameter.name] = "constexpr", value
        else:
            kind = getattr(value, "dtype", type(value))
            signature[parameter.name] = parameter.annotation_type or _TYPES[kind]
    return ASTSource(kernel, signature, fixed), values


def _usage(built: Any) -> tuple[int, int]:
    if "amdgcn" in built.asm:
        report, keys = built.asm["amdgcn"], (r"\.vgpr_count", r"\.private_segment_fixed_size")
    else:
        report, keys = _dump(built, "-res-usage"), ("REG", "STACK", "LOCAL")
    registers, *spills = (int(re.findall(rf"{key}:\s*(\d+)", report)[0]) for key in keys)
    return registers, sum(spills)


def _code(built: Any) -> tuple[int, list[tuple[int, int]]]:
    if "amdgcn" in built.asm:
        return len(re.findall(r"(?:global|buffer)_load_dwordx4", built.asm["amdgcn"])), []
    code = _dump(built, "-sass")
    lines = re.findall(r"^\s*/\*[0-9a-f]{4,}\*/(.*);", code, re.MULTILINE)
    jumps = ((re.search(r"\bBRA\b.*0x([0-9a-f]+)", line), at) for at, line in enumerate(lines))
    spans = [(int(jump[1], 16) // _INSTRUCTION_BYTES, at) for jump, at in jumps if jump]
    loops = [(first, last) for first, last in spans if first < last]
    inner = [a for a in loops if not any(a != b and a[0] <= b[0] and b[1] <= a[1] for b in loops)]
    bodies = [lines[first : last + 1] for first, last in inner]
    sizes = [(len(body), sum("FFMA" in line for line in body)) for body in bodies]
    return len(re.findall(r"LDG\.E\S*\.128", code)), sizes


def _dump(built: Any, what: str) -> str:
    tool = Path(triton.knobs.nvidia.cuobjdump.path)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(built.asm["cubin"])
        file.flush()
        return subprocess.check_output(
            [tool, what, file.name], text=True, stderr=subprocess.DEVNULL
        )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_builds", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="as `ddir doctor` names them")
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if triton.knobs.runtime.interpret:
        parser.error("nothing is built while TRITON_INTERPRET is set")
    if unknown := set(arguments.jobs) - set(all_jobs()):
        parser.error(f"there is no job {unknown.pop()!r}")
    found = list(builds(arguments.jobs, arguments.targets, getattr(torch, arguments.dtype)))
    if arguments.json:
        print(json.dumps([build._asdict() for build in found]))
    else:
        for row in (Build._fields, ["---"] * len(Build._fields), *found):
            print("| " + " | ".join(map(str, row)) + " |")
    return any(build.spilled or build.shared > MOST_SHARED_BYTES for build in found)


if __name__ == "__main__":
    sys.exit(main())
