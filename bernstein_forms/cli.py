"""The command `bernstein-forms`."""

import argparse
import os
import sys
from collections.abc import Sequence
from io import TextIOWrapper

from . import __version__
from .display.basis_tables import FORMATS, basis_table
from .elements.definition import CELLS
from .elements.naming import NAMES
from .exterior.space import SCALINGS


def main(argv: Sequence[str] | None = None) -> None:
    """Print or draw a basis."""
    _allow_greek()
    parser = _parser()
    options = vars(parser.parse_args(argv))
    try:
        if options.pop("command") == "basis":
            print(basis_table(**options), flush=True)
        else:
            from .display.basis_plots import plot_basis

            plot_basis(**options)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Keep Python from flushing again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except ModuleNotFoundError as error:
        parser.exit(2, f'{parser.prog}: error: {error}. The extra "demos" installs Matplotlib.\n')
    except (ValueError, TypeError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


def _allow_greek() -> None:
    """Where the output's encoding has no λ, as in a pipe on Windows, write UTF-8."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def _parser() -> argparse.ArgumentParser:
    space = argparse.ArgumentParser(add_help=False)
    families = "P, N1curl, N2curl, RT, BDM, DG; or P or P- with -k"
    space.add_argument("family", type=_family, help=families)
    space.add_argument("cell", type=_cell, help="interval, triangle, tetrahedron, or a dimension")
    space.add_argument("degree", type=int)
    space.add_argument("-k", "--form-degree", type=int, metavar="K", help="for P and P-")
    space.add_argument("--scaling", type=str.lower, choices=SCALINGS, default="bernstein")

    description = "Bernstein bases of finite element differential forms."
    parser = argparse.ArgumentParser(prog="bernstein-forms", description=description)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    basis = commands.add_parser("basis", parents=[space], help="print a basis by face")
    basis.add_argument("--format", type=str.lower, choices=FORMATS, default="text")
    plot = commands.add_parser("plot", parents=[space], help="draw a basis by face")
    plot.add_argument(
        "--proxy", type=str.lower, choices=["curl", "div"], help="for 1-forms on triangles"
    )
    plot.add_argument("-o", "--output", dest="path", default="basis.png", help="default: basis.png")
    return parser


def _family(text: str) -> str:
    """A name in any case. One that is unknown is left for the library to explain."""
    names = [*NAMES, *(f"Discontinuous {name}" for name in NAMES)]
    return next((name for name in names if name.lower() == text.strip().lower()), text)


def _cell(text: str) -> str | int:
    """A dimension, or a name in any case, which may be cut short."""
    typed = text.strip().lower()
    matches = [name for name in CELLS if name.startswith(typed)]
    return int(typed) if typed.isdecimal() else matches[0] if len(matches) == 1 else text
