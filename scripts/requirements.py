"""Install what setup.cfg requires, with the named extras, around the Firedrake that is there."""

import configparser
import re
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

#: Held at their installed versions: changing one would break or rebuild Firedrake.
PROTECTED = ("firedrake", "fenics-ufl", "firedrake-fiat", "petsc4py", "mpi4py", "h5py", "numpy")


def version(requirement: str) -> str | None:
    """Return the installed version of a requirement, if there is one."""
    try:
        return metadata.version(re.split(r"[^\w.-]", requirement)[0])
    except metadata.PackageNotFoundError:
        return None


def main(extras: list[str]) -> None:
    """Install the missing requirements, and do nothing if there are none."""
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[1] / "setup.cfg")
    wanted = config["options"]["install_requires"].split()
    for extra in extras:
        wanted += config["options.extras_require"][extra].split()
    missing = sorted({name for name in wanted if name not in PROTECTED and not version(name)})
    if not missing:
        return
    print(f"Installing into {sys.prefix}: {' '.join(missing)}", flush=True)
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        pins.writelines(f"{name}=={version(name)}\n" for name in PROTECTED if version(name))
        pins.flush()
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--constraint", pins.name]
        sys.exit(subprocess.call(pip + missing))


if __name__ == "__main__":
    main(sys.argv[1:])
