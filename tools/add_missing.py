"""Put the packages that this Python lacks into a folder, and leave its environment as it is.

    python add_missing.py demo|test|benchmark FOLDER

The folder must be on PYTHONPATH. pip can uninstall from the running environment even when it
installs elsewhere. So it first only resolves, and then installs without regard to what is there.
"""

import json
import subprocess
import sys
from importlib.util import find_spec

DEMO = ["h5py", "matplotlib", "meshio", "setuptools"]
TEST = ["adios2", "fenicsx_compat", "hypothesis", "io4dolfinx", "mypy", "pytest", "ruff", "skrf"]
MODULES = {"demo": DEMO, "test": [*DEMO, *TEST, "xdist"], "benchmark": [*DEMO, "gmsh", "ngsolve"]}
DISTRIBUTIONS = {"skrf": "scikit-rf", "xdist": "pytest-xdist"}
WITHOUT_DEPENDENCIES = {"fenicsx_compat", "io4dolfinx"}
"""These ask for DOLFINx by a distribution name that not every installation has."""


def pip_install(*arguments: str) -> str:
    """What pip prints."""
    command = [sys.executable, "-m", "pip", "install", "--quiet", *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def resolved(names: list[str]) -> list[str]:
    """The pinned versions of some distributions, and of what they need and is not there."""
    report = json.loads(pip_install("--dry-run", "--report", "-", *names))
    return ["{name}=={version}".format(**item["metadata"]) for item in report["install"]]


def main(group: str, folder: str) -> None:
    """Install what a group lacks. If that is nothing, neither pip nor the network is needed."""
    missing = [DISTRIBUTIONS.get(name, name) for name in MODULES[group] if not find_spec(name)]
    if not missing:
        return
    print(f"Installing {', '.join(missing)} into {folder}")
    pins = [name for name in missing if name in WITHOUT_DEPENDENCIES]
    try:
        if others := [name for name in missing if name not in pins]:
            pins += resolved(others)
        pip_install("--no-deps", "--ignore-installed", "--upgrade", "--target", folder, *pins)
    except subprocess.CalledProcessError:
        sys.exit(f"error: pip could not fetch {', '.join(missing)}. Install them, and try again.")


if __name__ == "__main__":
    main(*sys.argv[1:])
