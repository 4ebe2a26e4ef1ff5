"""The command that a GPU's owner runs first."""

import pytest
import torch

from benchmarks import gpu_check
from benchmarks.speed.timing import Setup

QUICK = Setup(torch.device("cpu"), None, quick=True)


def test_the_command_checks_triton_kernels_and_writes_a_report(
    triton_device, tmp_path, monkeypatch
):
    monkeypatch.setenv("DDIR_KERNELS", "triton")
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    report, options = tmp_path / "gpu.md", ["--device", str(triton_device), "--only", "median"]
    assert gpu_check.main(["kernels", "-o", str(report), *options]) == 0
    lines = report.read_text().splitlines()
    assert any(line.startswith("| median | it agrees") for line in lines)
    assert any(line.startswith("- Triton: 3.") for line in lines)
    assert lines[-1] == "All passed."


@pytest.mark.parametrize(
    ("part", "word", "finding"),
    [
        ("paths", "circular", "agree"),
        ("times", "median", "of the bandwidth"),
        ("times", "7 ×", "FFT"),
    ],
)
def test_a_part_reports_its_findings(part, word, finding, tmp_path):
    assert gpu_check.run_part(gpu_check.PARTS[part], QUICK, [word], tmp_path / "gpu.md")
    assert finding in (tmp_path / "gpu.md").read_text()


def test_a_failure_is_reported_and_the_next_check_runs(tmp_path):
    checks = [("first", lambda: 1 / 0), ("second", lambda: "fine")]
    part = gpu_check.Part("", lambda _: iter(checks), 1)
    assert not gpu_check.run_part(part, QUICK, [], tmp_path / "gpu.md")
    first, second = (tmp_path / "gpu.md").read_text().splitlines()
    assert "FAILED" in first
    assert "ZeroDivisionError" in first
    assert second == "| second | fine |"


def test_the_command_ends_in_time_and_says_what_it_left(tmp_path, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    report = tmp_path / "gpu.md"
    assert gpu_check.main(["-o", str(report), "--device", "cpu", "--minutes", "0.001"]) == 1
    assert report.read_text().count("STOPPED") == len(gpu_check.PARTS)
