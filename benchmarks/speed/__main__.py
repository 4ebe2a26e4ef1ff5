"""Time ddir-torch beside its peers, in one run on the same inputs, and print Markdown tables."""

import argparse
import os
import platform
import warnings
from pathlib import Path

import psutil
import torch

from . import default, gpu_counts, growth, kernels, roofline, steps, time_to_psnr, training
from .timing import Setup

PARTS = {
    "default": default.whole_calls,
    "steps": steps.per_step,
    "paper": time_to_psnr.paper_cells,
    "motion": time_to_psnr.motion_blur,
    "radon": kernels.radon,
    "tnrd": kernels.tnrd,
    "batch": growth.with_batch,
    "side": growth.with_side,
    "processes": growth.whole_processes,
    "kernels": roofline.against_torch,
    "roofline": roofline.hot_kernels,
    "training": training.through_a_function,
    "gpu-counts": gpu_counts.per_step,
    "gpu-functions": gpu_counts.by_function,
    "gpu-projections": gpu_counts.per_projection,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; or all")
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu or cuda")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("DDIR_DATA") or None,
        help="the folder with images/Set12, kernels and tnrd; by default DDIR_DATA",
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"there is no folder {arguments.data}")

    warnings.filterwarnings("error", "ddir-torch runs slower")  # it would time the wrong thing
    setup = Setup(arguments.device, arguments.data, arguments.quick)
    print(describe(setup))
    with torch.no_grad():
        for name in arguments.parts or PARTS:
            print(f"\n{PARTS[name](setup)}", flush=True)


def describe(setup: Setup) -> str:
    hardware = f"{platform.machine()}, {torch.get_num_threads()} of {psutil.cpu_count()} threads"
    if setup.device.type == "cuda":
        hardware += f", {torch.cuda.get_device_name(setup.device)}"
    caution = " Quick sizes: the figures mean nothing." if setup.quick else ""
    return (
        f"Device {setup.device} ({hardware}), torch {torch.__version__}, float32. "
        f"Each time is the best of a few warm runs.{caution}"
    )


if __name__ == "__main__":
    main()
