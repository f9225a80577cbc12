"""What is refused before any work starts, and how `run` chooses a way to build Firedrake."""

import os
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

import pytest

from firedrake_nitsche_vms._backend import version as _version

ROOT = Path(__file__).parents[2]
INSTALLER = ROOT / "scripts" / "install-firedrake.sh"
PROGRAMS = (
    "bash",
    "cat",
    "dirname",
    "find",
    "flock",
    "ls",
    "mkdir",
    "realpath",
    "sed",
    "sleep",
    "tail",
    "touch",
)


@pytest.mark.parametrize("version", ["2025.10.2", "0.14.dev0"])
def test_old_firedrake_is_named(monkeypatch, version):
    monkeypatch.setattr(metadata, "version", lambda _: version)
    with pytest.raises(ImportError, match=f"2026.4 or later.*this is {version}"):
        _version.require_recent_firedrake()


def test_complex_build_is_named():
    with pytest.raises(ImportError, match="needs a real build"):
        _version.require_real_numbers(complex)


@pytest.mark.parametrize("name", ["pyop2.gone:load", "pyop2.compilation:Compiler.gone"])
def test_missing_part_of_pyop2_is_named(name):
    with pytest.raises(ImportError, match=r"calls pyop2\..*gone.*built on PyOP2"):
        _version.require_pyop2([name])


def test_installer_stops_at_a_space_or_an_old_python(tmp_path):
    old = tmp_path / "python3"
    old.write_text("#!/bin/sh\necho Python 3.9.2\n")
    old.chmod(0o755)
    environment = dict(os.environ, PATH=f"{tmp_path}:{os.environ['PATH']}")
    for folder, message in [("my venv", "has a space"), ("venv", "Python 3.11 or later")]:
        result = subprocess.run(
            [INSTALLER, folder], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert result.returncode == 2
        assert message in result.stderr
        assert not (tmp_path / folder).exists()


class Clone:
    """A copy of the scripts, on a system without Firedrake. The Debian build only says its name."""

    def __init__(self, folder):
        self.root, self.bin, self.venv = folder / "my clone", folder / "bin", folder / "venv"
        shutil.copytree(ROOT / "scripts", self.root / "scripts")
        shutil.copy(ROOT / "run", self.root)
        shutil.copy(ROOT / "environment.yml", self.root)
        write_program(self.root / "scripts" / "install-firedrake.sh", "echo DEBIAN BUILD; exit 7")
        self.bin.mkdir()
        for name in PROGRAMS:
            (self.bin / name).symlink_to(shutil.which(name))

    def run(self, build=""):
        return subprocess.run(
            [self.root / "run", "python"],
            env={"PATH": self.bin, "NITSCHE_VMS_VENV": self.venv, "NITSCHE_VMS_BUILD": build},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,  # so that a signal to its process group does not reach pytest
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )


def write_program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("conda", "build", "status", "message"),
    [
        (None, "", 7, "With micromamba, mamba or conda on PATH"),
        (None, "conda", 2, "none of micromamba, mamba and conda"),
        (None, "apt", 2, "must be conda or debian"),
        ("exit 2", "", 7, "Trying Debian's packages instead"),
        ('echo "$@"; exit 2', "conda", 1, "--override-channels --channel conda-forge python="),
        ("kill -INT 0", "", 130, "interrupted"),
        ("kill -INT 0", "debian", 7, "DEBIAN BUILD"),
    ],
)
def test_choice_of_build(tmp_path, conda, build, status, message):
    clone = Clone(tmp_path)
    if conda:
        write_program(clone.bin / "mamba", conda)
    result = clone.run(build)
    assert result.returncode == status
    assert message in result.stdout
    assert ("DEBIAN BUILD" in result.stdout) == (status == 7)


def test_finished_build_is_used_as_it_is(tmp_path):
    clone = Clone(tmp_path)
    write_program(clone.bin / "mamba", "exit 1")
    write_program(clone.venv / "bin" / "python", "echo EARLIER BUILD")
    (clone.venv / ".complete").touch()
    assert "EARLIER BUILD" in clone.run().stdout
    assert not (clone.venv / "conda").exists()


def test_conda_build_clears_only_its_own_folder(tmp_path):
    clone = Clone(tmp_path)
    write_program(clone.bin / "mamba", "exit 1")
    file = clone.venv / "conda" / "thesis.tex"
    file.parent.mkdir(parents=True)
    file.touch()
    assert "this script did not make it" in clone.run().stdout
    assert list(file.parent.iterdir()) == [file]

    file.unlink()
    clone.run("conda")
    file.touch()  # now it stands for what an interrupted build left behind
    clone.run("conda")
    assert not file.exists()


def test_two_commands_at_once_share_one_build(tmp_path):
    clone = Clone(tmp_path)
    write_program(clone.venv / "bin" / "python", "echo READY")
    installer = clone.root / "scripts" / "install-firedrake.sh"
    write_program(installer, 'echo DEBIAN BUILD; sleep 1; touch "$1/.complete"')
    with ThreadPoolExecutor() as pool:
        outputs = [result.stdout for result in pool.map(clone.run, ["debian"] * 2)]
    assert all("READY" in output for output in outputs)
    assert sum("DEBIAN BUILD" in output for output in outputs) == 1
