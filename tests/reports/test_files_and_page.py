import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from report_data import fail, made_up, store

import ctebd
from ctebd.reports import overview, write_page, write_sweep_reports
from ctebd.reports.output import save_table

HOSTILE = ["<img/src=x/onerror=alert(1)>", "=$\\frac{$"]
DENSITY = {"density": lambda site, **axes: 0.1 * site + sum(axes[key] for key in ("alpha", "beta") if key in axes)}


def test_reports_follow_the_axes_and_none_is_stale(tmp_path):
    folder = tmp_path / "reports"
    names = write_sweep_reports(store(made_up(DENSITY, chi=[2, 4]), tmp_path / "a.zarr"), folder)
    assert names == ["overview", "convergence"]
    assert (folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "convergence.pdf").read_bytes().startswith(b"%PDF")
    write_sweep_reports(store(made_up(DENSITY), tmp_path / "a.zarr"), folder)
    assert sorted(file.name for file in folder.iterdir()) == [f"overview.{end}" for end in ("csv", "pdf", "png", "txt")]
    assert (folder / "overview.txt").read_text().startswith("At the last time, mean density is 0.3.")
    assert pd.read_csv(folder / "overview.csv").value.tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.5])


def test_a_sweep_that_failed_everywhere_still_gets_every_report(tmp_path):
    formulas = DENSITY | dict.fromkeys(("scgf", "Lambda"), lambda chi, **_: chi)
    dataset = fail(made_up(formulas, N=[4, 5], chi=[2, 4], dt=[0.1, 0.2], tilt=[0, 1]), N=slice(None))
    assert len(write_sweep_reports(store(dataset, tmp_path / "a.zarr"), tmp_path / "reports" / "a")) == 5
    page = write_page(tmp_path, ["a"]).read_text(encoding="utf-8")
    assert "0 of 16" in page and "failed: no memory (16 points" in page


def test_a_large_grid_gives_a_phase_diagram_and_a_small_table():
    rates = np.linspace(0.01, 1, 100)
    report = overview.build(fail(made_up(DENSITY, alpha=rates, beta=2 * rates, sites=30), alpha=1, beta=2))
    (mesh,) = [mesh for axes in report.figure.axes if axes.get_xlabel() == "\u03b1" for mesh in axes.collections]
    assert mesh.get_array()[0, 99] == pytest.approx(1.55 + 1 + 0.02) and mesh.get_array().mask.sum() == 1
    assert max(len(axes.lines) for axes in report.figure.axes) <= 6
    assert len(report.table) == 9_999 and set(report.table.observable) == {"mean density"}


def test_cells_that_a_spreadsheet_would_run_are_disarmed(tmp_path):
    cells = ["=1+1", "+A1", "-i+1", "@x", " =1", "\tx", "-0.5", "plain"]
    save_table(pd.DataFrame({"=name": cells, "number": -1.5}), tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["'=name"].tolist() == [*("'" + cell for cell in cells[:6]), "-0.5", "plain"]
    assert (table.number == -1.5).all()


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    results = tmp_path_factory.mktemp("hostile")
    model = {"states": HOSTILE, "reactions": [{"from": HOSTILE[0], "to": HOSTILE[1], "rate": "r"}]}
    dataset = ctebd.run(model=model, r=[1, 2], N=3, chi=2, dt=0.5, times=1, observables=["occupation"])
    dataset["warning"] = ("r", ["</li><script>document.title='run'</script>", ""])
    write_sweep_reports(store(dataset, results / "a.zarr"), results / "reports" / "a")
    write_page(results, ["a"])
    return results


def test_state_names_stay_text_in_the_table(hostile):
    assert set(pd.read_csv(hostile / "reports/a/overview.csv").state) == {HOSTILE[0], "'" + HOSTILE[1]}


def test_the_page_in_a_browser(hostile, tmp_path):
    browser = shutil.which("chromium")
    if browser is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on PATH")
    shutil.copy(hostile / "report.html", tmp_path)  # away from the files that it was made from
    # The page allows no script, so the one that inspects it sits in a frame around it.
    (tmp_path / "probe.html").write_text(
        """<body><iframe src="report.html" onload="const page = this.contentDocument;
        document.body.textContent = JSON.stringify({widths: [...page.images].map(image => image.naturalWidth),
        scripts: page.scripts.length, text: [...page.body.textContent].map(c => c.codePointAt(0))})"></iframe>"""
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    command = [browser, *flags.split(), "--disable-component-update", "--allow-file-access-from-files"]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", (tmp_path / "probe.html").as_uri()]
    output = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(re.search(r"<body>(.*)</body>", output, re.DOTALL)[1])
    assert len(seen["widths"]) == 1 and seen["widths"][0] > 500 and seen["scripts"] == 0
    text = "".join(map(chr, seen["text"]))
    assert all(name in text for name in HOSTILE) and "</li><script>" in text
    assert f"overview\nAt the last time, mean occupation of {HOSTILE[0]} is " in text
