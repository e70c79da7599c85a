"""Redraw the paper's figures from the data kept beside them."""

import argparse
from pathlib import Path

from ctebd.reports.paper import redraw

parser = argparse.ArgumentParser(prog="python -m ctebd.reports.paper", description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, default=Path("results/paper"), help="default: %(default)s")
folder = parser.parse_args().folder
if not any(folder.glob("data/*.nc")):
    parser.error(f"{folder / 'data'} holds no .nc file. Run this in a clone, or name the folder of the figures.")
redraw(folder)
print(f"Wrote the figures, claims.csv and costs.csv in {folder}")
