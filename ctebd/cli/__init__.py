"""The `ctebd` command."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

from ctebd.errors import StudyError
from ctebd.version import __version__


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    arguments, others = parser.parse_known_args(argv)
    if others and arguments.command != "run":
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    options = vars(arguments) | ({"others": others} if arguments.command == "run" else {})
    name = str(options.pop("command"))
    try:
        # A command is the function of its name. It is imported late, so that each loads only what it needs.
        module = import_module("ctebd.cli.launch" if name in ("run", "init") else "ctebd.cli.queries")
        return getattr(module, name)(**options)
    except StudyError as error:
        print(f"ctebd: {error}", file=sys.stderr)
    except OSError as error:
        print(f"ctebd: {error.filename}: {error.strerror}" if error.filename else f"ctebd: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ctebd", description="Solve master equations with matrix product states.")
    parser.add_argument("--version", action="version", version=f"ctebd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name != "init":
            added.add_argument("--results", type=Path, default=Path("results"), metavar="DIR", help="default: results")
        return added

    command("init", "Write a commented study and the profiles to start from.").add_argument("folder", type=Path)
    run = command("run", "Compute what is missing of a study, and report on it. Other arguments go to Snakemake.")
    run.add_argument("study", type=Path)
    run.add_argument("--cores", "-c", metavar="N", help="default: the profile's, else all")
    command("plan", "Count a study's points and estimate their cost.").add_argument("study", type=Path)
    command("status", "List done, running and failed points.")
    prune = command("prune", "List the points that no study uses; delete them with --delete.")
    prune.add_argument("studies", type=Path, nargs="+", metavar="study", help="the studies whose points to keep")
    prune.add_argument("--delete", action="store_true")
    return parser
