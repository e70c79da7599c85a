"""ctebd as a user installs it: into an environment of its own, and run far from the checkout."""

import re
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest
from workspace import PATIENCE, REPOSITORY, finish

from ctebd.algorithms.tebd.kernel import ensure_compiled

SHIPPED = ["ctebd", "workflow", "Snakefile", "pyproject.toml", "README.md", "LICENSE", ".gitignore"]
IN_PYTHON = """
import ctebd
keys = dict(model="tasep", N=6, alpha=0.3, beta=0.6, chi=8, dt=0.1, times=2)
assert abs(ctebd.state(**keys).marginal([3])[1] - ctebd.run(**keys).density.sel(site=3).item()) < 1e-12
"""
NANNY_MB = 90  # on Slurm, the process that watches a worker takes this much of the job's memory


def call(*command, cwd=None):
    subprocess.run(list(map(str, command)), cwd=cwd, check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_then_run_works_outside_the_checkout(workspace, tmp_path_factory, monkeypatch, source):
    for name in ("PYTHONPATH", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
        workspace.environment.pop(name, None)
    clone, environment = tmp_path_factory.mktemp("clone"), tmp_path_factory.mktemp("environment")
    for name in SHIPPED:
        if (REPOSITORY / name).is_dir():
            shutil.copytree(REPOSITORY / name, clone / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(REPOSITORY / name, clone)
    if source == "wheel":  # by way of the source archive, as a release is built
        call(sys.executable, "-m", "build", "--no-isolation", clone)
        (requirement,) = clone.glob("dist/*.whl")
    else:
        call("git", "init", "--quiet", cwd=clone)
        call("git", "add", ".", cwd=clone)
        call("git", "-c", "user.name=test", "-c", "user.email=test@invalid", "commit", "-qm", "All", cwd=clone)
        requirement = f"git+{clone.as_uri()}"

    # The libraries are borrowed from this environment, so that the test needs no network.
    venv.create(environment, symlinks=True)
    (packages,) = environment.glob("lib/python*/site-packages")
    (packages / "libraries.pth").write_text("\n".join(site.getsitepackages()))
    python = environment / "bin/python"
    call(python, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--ignore-installed", requirement)
    shutil.rmtree(clone)
    where = subprocess.check_output([python, "-c", "import ctebd; print(ctebd.__file__)"], cwd=environment, text=True)
    assert Path(where).is_relative_to(environment)

    shipped = {path.relative_to(REPOSITORY) for path in (REPOSITORY / "ctebd").rglob("*") if path.is_file()}
    assert Path("ctebd/py.typed") in shipped
    assert [path for path in shipped if "__pycache__" not in path.parts and not (packages / path).exists()] == []

    finish(workspace.start(environment / "bin/ctebd", "init", "."))
    # From the wheel, the one worker has to compile the kernel, within the memory that the plan gives.
    if source == "git":  # and once is enough
        ensure_compiled()
        for code in (REPOSITORY / "ctebd").glob("**/__pycache__/*.code"):
            (packages / code.relative_to(REPOSITORY)).parent.mkdir(exist_ok=True)
            shutil.copy(code, packages / code.relative_to(REPOSITORY))
    plan = finish(workspace.start(environment / "bin/ctebd", "plan", "study.yaml"))
    memory = float(re.search(r"total.*? ([\d.]+) MB", plan)[1]) - NANNY_MB
    options = ["--cores", 1, "--set-resources", f"sweeps:worker_memory={memory:.0f}MB"]
    finish(workspace.start(environment / "bin/ctebd", "run", "study.yaml", *options), patience=3 * PATIENCE)
    assert list((packages / "ctebd/algorithms/tebd/kernel").rglob("*.code"))
    assert (workspace.open("jam").status == "done").all()
    assert {"convergence", "trotter", "overview"} <= {path.stem for path in workspace.results.glob("reports/jam/*.png")}
    assert (workspace.results / "report.html").exists()
    call(python, "-c", IN_PYTHON, cwd=environment)


def test_every_dependency_has_a_floor():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    for group in [project["dependencies"], *project["optional-dependencies"].values()]:
        assert [each for each in group if not re.fullmatch(r"[\w-]+>=[\d.]+", each)] == []
