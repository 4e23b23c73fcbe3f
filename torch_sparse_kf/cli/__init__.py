"""The `sparse-kf` command. Torch is imported only once a subcommand runs, so that `--help` answers at once."""

import importlib
import sys
from collections.abc import Sequence

from torch_sparse_kf.cli import _console
from torch_sparse_kf.cli.arguments import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, 1 for an error, 2 for wrong usage, 130 for an interrupt."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    return _console.run_plainly(lambda: _dispatch(arguments))


def _dispatch(arguments: list[str]) -> None:
    if arguments[:1] == ["train"]:
        importlib.import_module(f"{__name__}.train").run(arguments[1:])
    else:
        options = build_parser().parse_args(arguments or ["--help"])
        importlib.import_module(f"{__name__}.{options.command}").run(options)
