"""The jobs of the workflow's rules: `python -m ctebd.cli.steps STEP --results DIR --log FILE ...`."""

import argparse
import json
import logging
import multiprocessing
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ctebd.cli.signals import stop_event
from ctebd.cli.terminal import TERMINAL, read_study
from ctebd.errors import StudyError
from ctebd.store.folder import ResultsFolder

log = logging.getLogger("ctebd")


def sweeps(folder: ResultsFolder, arguments: argparse.Namespace) -> bool:
    from ctebd.cluster.compute import Computation
    from ctebd.cluster.pool import ClusterError
    from ctebd.cluster.resources import parse_resources
    from ctebd.store.zarr_store import check_names

    stop = stop_event()
    study, _ = read_study(arguments.study)  # the workflow has shown its warnings
    for sweep in study.sweeps.values():
        check_names(folder, sweep)
    resources = parse_resources(json.loads(arguments.resources))
    try:
        return Computation(study, folder).run(resources, arguments.cores, stop)
    except ClusterError as error:
        log.error("ctebd: %s", error)
        return False


def reports(folder: ResultsFolder, arguments: argparse.Namespace) -> bool:
    """Snakemake has just deleted every sweep's reports, so those of unchanged stores come from a copy."""
    from ctebd.cli.workflow import drawing_version

    copies = {}
    for name in arguments.sweeps:
        written = (folder.manifests / f"{name}.json").stat().st_mtime_ns
        copies[name] = folder.private / "reports" / name / f"{drawing_version()}-{written}"
    outdated = {folder.store(name): copy for name, copy in copies.items() if not copy.is_dir()}
    if outdated:
        import ctebd.reports.catalogue  # noqa: F401  (once, before the processes fork)

        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        with ProcessPoolExecutor(min(arguments.cores, len(outdated)), context) as processes:
            list(processes.map(_draw, outdated, outdated.values()))
    for name, copy in copies.items():
        shutil.copytree(copy, folder.reports(name), dirs_exist_ok=True)
    return True


def _draw(store: Path, copy: Path) -> None:
    from ctebd.reports import write_sweep_reports

    shutil.rmtree(copy.parent, ignore_errors=True)
    draft = copy.with_name("draft")
    draft.mkdir(parents=True)
    try:
        write_sweep_reports(store, draft)
    except Exception as error:
        error.add_note(f"while drawing the reports of {store}")
        raise
    draft.rename(copy)


def figures(folder: ResultsFolder, arguments: argparse.Namespace) -> bool:
    from ctebd.reports.paper import draw_figures

    draw_figures(folder.root, arguments.figures, arguments.sweeps)
    return True


def page(folder: ResultsFolder, arguments: argparse.Namespace) -> bool:
    from ctebd.reports import write_page

    write_page(folder.root, arguments.sweeps, arguments.figures or None)
    return True


STEPS = {step.__name__: step for step in (sweeps, reports, figures, page)}


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)  # looked up each time: the progress bar replaces it


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=STEPS)
    parser.add_argument("--results", type=Path, required=True)
    parser.add_argument("--log", type=Path, required=True)
    parser.add_argument("--study", type=Path)
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--resources", default="{}")
    parser.add_argument("--figures")
    parser.add_argument("--sweep", dest="sweeps", action="append")
    arguments = parser.parse_args()

    sys.stderr = TERMINAL
    logging.raiseExceptions = False  # a full disk must not bury its own message
    log_file = logging.FileHandler(arguments.log, encoding="utf-8")
    log_file.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    log.addHandler(log_file)
    log.addHandler(_Terminal(logging.INFO))
    log.setLevel(logging.DEBUG)
    log.propagate = False
    try:
        return 0 if STEPS[arguments.step](ResultsFolder(arguments.results), arguments) else 1
    except (StudyError, OSError) as error:
        log.error("ctebd: %s", error, exc_info=isinstance(error, OSError))
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        log.exception("ctebd: %s: %s. The traceback is in %s", type(error).__name__, error, arguments.log)
    return 1


if __name__ == "__main__":
    sys.exit(main())
