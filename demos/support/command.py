"""Options, and errors as one line."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryFile

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254}
LIGHT = 299_792_458
IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
REAL = "this PETSc is real. Run the demo with `tools/run --complex demo python`, or its like."
ALL = ""
"""In place of a group's name, this stands for all cells."""
say = PETSc.Sys.Print


def parser_for(description: str, out: str) -> argparse.ArgumentParser:
    """A parser with the options that all these demos have."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--mesh", type=Path, metavar="FILE", help="your own mesh")
    parser.add_argument("--out", type=Path, default=Path("out", out), metavar="DIR")
    add_by_group(parser, "--epsilon", "the relative permittivity")
    return parser


def add_by_group(
    parser: argparse.ArgumentParser, flag: str, meaning: str, may_vanish: bool = False
) -> None:
    """An option with a value for each of some groups of cells."""

    def group_value(text: str) -> tuple[str, float]:
        name, _, value = text.rpartition("=")
        if not (0 < float(value) < np.inf or (may_vanish and float(value) == 0)):
            raise argparse.ArgumentTypeError(
                f"expected GROUP=VALUE with a positive value, got {text}"
            )
        return name or ALL, float(value)

    meaning += ". A value without a group is for all cells"
    parser.add_argument(
        flag,
        type=group_value,
        nargs="+",
        action="extend",
        default=[],
        metavar="GROUP=VALUE",
        help=meaning,
    )


def positive(text: str) -> float:
    if not 0 < float(text) < np.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text}")
    return float(text)


def require_counts(args: argparse.Namespace, *names: str) -> None:
    for name in names:
        if (count := getattr(args, name)) is not None and count < 1:
            raise ValueError(f"--{name} must be at least 1, got {count}.")


def run(
    main: Callable[[argparse.Namespace], None],
    parser: argparse.ArgumentParser,
    needs_complex: bool = False,
) -> None:
    """Call `main` once the folder for its results is known to work."""
    args = parser.parse_args()
    if MPI.COMM_WORLD.rank == 0:
        logging.basicConfig(format="  %(message)s")
        logging.getLogger("bernstein_forms").setLevel(logging.INFO)
    try:
        if needs_complex and not IS_COMPLEX:
            raise ValueError(REAL)
        args.out.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=args.out).close()
        main(args)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    except RuntimeError as error:
        parser.exit(1, f"error: {error}\n")


def check(name: str, size: float, limit: float, advice: str) -> None:
    """Report a check of a result, and end the demo if it fails."""
    say(f"{name}: {size:.1e}")
    if not size <= limit:
        raise RuntimeError(f"{name} is more than {limit:g}. {advice}")
