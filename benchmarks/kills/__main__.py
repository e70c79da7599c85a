"""`python -m benchmarks.kills [KILLS] [SEED]`: kills workers, the coordinator and whole runs with TERM, HUP and KILL.

Exits with 1 if any count in capitals is not 0.
"""

import itertools
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.kills.trial import Trial

SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGKILL)
TARGETS = ("worker", "coordinator", "whole run")
# Of the kills, for each of the nine kinds. The rest go to forked workers, which cost a twentieth of a new run.
SHARE_OF_EACH_KIND = 0.015
# The other kills wait until a worker has begun on a point, since most of a short run is start-up.
SHARE_AT_ANY_MOMENT = 0.25


def victims(run: psutil.Process, target: str) -> list[psutil.Process]:
    found = []
    with suppress(psutil.Error):
        for process in run.children(recursive=True):
            words = " ".join(process.cmdline())
            if target == "coordinator":
                found += [process] * ("ctebd.cli.steps" in process.cmdline() and not found)
            elif "--multiprocessing-fork" in words or (
                "forkserver" in words and words == " ".join(process.parent().cmdline())
            ):
                found.append(process)
    return found


def strike(trial: Trial, target: str, number: int, chance: random.Random) -> bool:
    """Returns whether there was something to kill when the moment came."""
    run, starts = trial.run, trial.starts()
    at_any_moment = chance.random() < SHARE_AT_ANY_MOMENT
    if not at_any_moment:
        deadline = time.monotonic() + 0.5  # or the last long points would never be hit
        trial.wait(lambda: trial.starts() > starts or (trial.has_begun() and time.monotonic() > deadline))
    elif target != "whole run":
        trial.wait(lambda: victims(run, target))
    time.sleep(chance.uniform(0, 0.3 if trial.forks else 4 if at_any_moment else 1.5))
    if run.poll() is not None:
        return False
    try:
        if target == "whole run":
            os.killpg(run.pid, number)
        else:
            victim = chance.choice(victims(run, target))
            victim.send_signal(number)
    except (IndexError, psutil.Error, ProcessLookupError):
        return False
    if target == "worker":
        trial.wait(lambda: not victim.is_running())  # so that no death is counted twice
    else:
        trial.settle(killed=True)
    return True


def main(kills: int = 1000, seed: int = 0) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under `nohup`, the runs would ignore it too
    chance, dealt = random.Random(seed), Counter()
    ordinary = list(itertools.product(TARGETS, SIGNALS)) * max(1, round(SHARE_OF_EACH_KIND * kills))
    chance.shuffle(ordinary)
    forked = [("worker", chance.choice(SIGNALS)) for _ in range(kills - len(ordinary))]
    with tempfile.TemporaryDirectory() as home:
        trial = Trial(Path(home))
        for trial.forks, plan in ((False, ordinary), (True, forked)):
            for target, number in plan:
                while not strike(trial, target, number, chance):
                    pass
                dealt[f"{'forked ' * trial.forks}{target}, {number.name}"] += 1
                if dealt.total() % (50 if trial.forks else 5) == 0:
                    print(
                        f"{dealt.total()} kills at {time.strftime('%X')}: {dict(trial.counts)}",
                        file=sys.stderr,
                        flush=True,
                    )
            trial.finish()
    for name, count in [("kills", dealt.total()), *sorted(dealt.items()), *sorted(trial.counts.items())]:
        print(f"{count:8} {name}")
    return any(count for name, count in trial.counts.items() if name.isupper())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
