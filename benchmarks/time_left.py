"""Whether the time left that a run shows is right within a factor of two, from a tenth of a mixed study on.

python -m benchmarks.time_left [workers]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ctebd.accuracy.methods import METHODS
from ctebd.store.folder import ResultsFolder, read_json
from ctebd.study import load_study

TASEP = {"model": "tasep", "alpha": [0.25, 0.5, 0.75], "beta": [0.3, 0.6]}
SWEEPS = {
    "norms": TASEP | {"N": [10, 20, 40], "method": ["weighted", "l2"], "chi": [8, 16, 32], "dt": 0.05, "times": "N"},
    "literal": TASEP | {"N": [8, 16], "method": "svd", "chi": [4, 16], "dt": 0.05, "times": "N"},
    "steady": TASEP | {"N": [10, 20], "chi": [8, 16], "dt": 0.1, "times": "steady"},
    "tolerances": TASEP | {"N": [20, 40], "tolerance": [1e-3, 1e-5], "times": "N"},
    "exact": TASEP | {"N": [10, 14], "method": "exact", "times": "N"},
    "sampled": TASEP | {"N": [20, 80], "method": "gillespie", "trajectories": 10_000, "times": "N"},
}
POLL_SECONDS = 0.1
# In the last tenth, a second is already a factor of two.
JUDGED = (0.1, 0.9)


def watch(study, folder, workers):
    """Each (time, seconds left) that the run published, and the time at which its last point ended."""
    command = ["run", study, "--results", folder.root, "--cores", workers, "--until", "sweeps"]
    run = subprocess.Popen([sys.executable, "-m", "ctebd.cli", *command], cwd=study.parent)
    shown = []
    while run.poll() is None:
        activity = read_json(folder.activity)
        if activity and activity["running"] and activity["seconds_left"] is not None:
            shown.append((time.time(), activity["seconds_left"]))
        time.sleep(POLL_SECONDS)
    if run.returncode:
        sys.exit("the run failed")
    return shown, max(folder.point_file(key).stat().st_mtime for key in folder.stored_keys())


def main(workers="2"):
    for method in METHODS.values():  # compiling happens once for each installation
        if method.compile:
            method.compile()
    with tempfile.TemporaryDirectory() as directory:
        study, folder = Path(directory, "study.yaml"), ResultsFolder(Path(directory, "results"))
        study.write_text(json.dumps({"sweeps": SWEEPS}))
        shown, end = watch(study, folder, workers)
        for name, sweep in load_study(study).sweeps.items():
            planned = sum(point.cost for point in sweep.points())
            taken = sum(folder.read_point(point.key)[1] for point in sweep.points())
            print(f"{name}: {len(sweep.points())} points, planned {planned:.1f} s, took {taken:.1f} s")
    start = shown[0][0]
    rows = [((now - start) / (end - start), left, end - now) for now, left in shown if now < end]
    print("share of the run   shown   true")
    for tenth in range(10):
        share, left, true = next(row for row in rows if row[0] >= tenth / 10)
        print(f"{share:16.0%} {left:5.0f} s {true:4.0f} s")
    ratios = [left / true for share, left, true in rows if JUDGED[0] <= share <= JUDGED[1]]
    print(f"From {JUDGED[0]:.0%} to {JUDGED[1]:.0%} of the run, shown/true is {min(ratios):.2f} to {max(ratios):.2f}.")
    return 0 if min(ratios) >= 0.5 and max(ratios) <= 2 else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
