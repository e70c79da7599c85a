"""The code of docs/tutorial.md runs, and gives what the page says."""

import re

import matplotlib.pyplot as plt
import numpy as np
from workspace import REPOSITORY

import ctebd
from ctebd.reports import convergence
from ctebd.study.reading.document import parse_yaml

PAGE = (REPOSITORY / "docs/tutorial.md").read_text(encoding="utf-8")


def code(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


def test_the_tutorial_from_the_reactions_to_the_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sweeps = {name: ctebd.run(**keys) for name, keys in parse_yaml(code("yaml"))["sweeps"].items()}
    sweeps["wall"].to_zarr("results/wall.zarr", zarr_format=2)
    made = {}
    exec(code("python"), made)
    plt.close(made["figure"])

    promised = re.findall(r"^print\(.*\)  # (done|True|\[.*\])$", PAGE, re.MULTILINE)
    assert len(promised) == 4 and capsys.readouterr().out.splitlines()[:4] == promised
    np.testing.assert_allclose(made["wall"].density.sel(N=40).dropna("site"), made["steady"].density, atol=2e-4)
    steepest = made["wall"].density.diff("site").max("site") * made["wall"].N
    assert (steepest.diff("N") > 0).all()
    assert (tmp_path / "wall.pdf").stat().st_size > 5000

    quoted = " ".join(re.findall(r"^> (.*)$", PAGE, re.MULTILINE))
    assert convergence.build(sweeps["check"]).answer == quoted
