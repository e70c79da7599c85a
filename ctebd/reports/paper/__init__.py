"""Figures 5 to 9 of Johnson, Clark and Jaksch (arXiv:1006.2639), and the paper's claims measured beside them.

A figure is a module of panels and claims. It reads the compact data that is kept with it, and nothing else.
"""

from pathlib import Path

from ctebd.reports.output import save_figure, save_table
from ctebd.reports.paper import figure5, figure6, figure7, figure8, figure9
from ctebd.reports.paper.claims import CLAIMS, measure_claims
from ctebd.reports.paper.data import Data, export
from ctebd.reports.style import paper_style

FIGURES = {"figure5": figure5.ROW, "figure6": figure6.ROW, "figure7": figure7.ROW, "figure8": figure8.ROW}
FIGURES |= {"figure9": figure9.ROW, "figure9_weighted": figure9.WEIGHTED_ROW}


def draw_figures(results: Path, kind: str, sweeps: list[str] | None = None) -> None:
    """Copy the sweeps named `<kind>_...` to `results/<kind>/data/`, and draw from there.

    Given the study's `sweeps`, the data of any other sweep is removed, so that nothing stale is drawn.
    """
    results = Path(results)
    stores = [store for store in sorted(results.glob(f"{kind}_*.zarr")) if sweeps is None or store.stem in sweeps]
    folder = results / kind / "data"
    folder.mkdir(parents=True, exist_ok=True)
    for store in stores:
        export(store, folder / f"{store.stem}.nc")
    for file in folder.glob("*.nc"):
        if sweeps is not None and file.stem not in sweeps:
            file.unlink()
    redraw(results / kind)


def redraw(folder: Path) -> None:
    """Write the figures, claims.csv and costs.csv in `folder`, from its `data/` alone."""
    data = Data(folder / "data")
    for name, row in FIGURES.items():
        with paper_style():
            save_figure(row.draw(data), folder / name)
    save_table(measure_claims(CLAIMS, data), folder / "claims.csv")
    save_table(data.costs(), folder / "costs.csv")
