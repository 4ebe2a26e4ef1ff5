"""Life without a compiler, without a home, or with a damaged cache."""

import os
import subprocess
import sys

import pytest
import torch

from ddir_torch.kernels import native

SCRIPT = "import torch, ddir_torch; print(ddir_torch.Median()(torch.ones(2, 20)).sum().item())"
CODE = 'extern "C" int answer() { return 42; }'


def run_script(script=SCRIPT, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(native, "cache_folder", lambda: tmp_path)
    return tmp_path


def test_without_a_compiler_it_works_and_says_so_once(tmp_path):
    script = SCRIPT + "; ddir_torch.Median()(torch.ones(2, 20).double())"
    script += "; from ddir_torch.cli import main; assert main(['doctor', '--device', 'cpu']) == 0"
    run = run_script(script, XDG_CACHE_HOME=tmp_path, CXX="absent-c++")
    assert (run.returncode, run.stdout.split()[0]) == (0, "40.0")
    assert "compiler: no C++ compiler" in run.stdout
    assert run.stderr.count("RuntimeWarning: ddir-torch runs slower") == 1
    assert all(words in run.stderr for words in ("no C++ compiler", "CXX"))


def test_a_failing_compiler_is_named(cache, monkeypatch):
    monkeypatch.setenv("CXX", "false")
    with pytest.raises(native.BuildError, match="false failed"):
        native.build("answer", CODE, torch.float32)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:1000],
        lambda b: b[: len(b) // 2],
        lambda b: b[:-9] + b"123456789",
    ],
    ids=["empty", "headers only", "half", "overwritten"],
)
def test_a_damaged_library_is_never_loaded_but_rebuilt(cache, monkeypatch, damage):
    with monkeypatch.context() as patch:
        patch.setattr(native.ctypes, "CDLL", str)  # or this process would know it by its name
        native.build("answer", CODE, torch.float32)
    (path,) = cache.iterdir()
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    assert native.build("answer", CODE, torch.float32).answer() == 42
    assert [len(file.read_bytes()) for file in cache.iterdir()] == [len(whole)]
    monkeypatch.setenv("CXX", "absent-c++")  # which a whole library does not need
    assert native.build("answer", CODE, torch.float32).answer() == 42


def test_it_compiles_without_a_writable_home_and_leaves_nothing_behind(tmp_path):
    (tmp_path / "file").touch()
    run = run_script(XDG_CACHE_HOME=tmp_path / "file", TMPDIR=tmp_path)
    assert (run.stdout, run.stderr) == ("40.0\n", "")
    assert not list(tmp_path.glob("ddir*"))
