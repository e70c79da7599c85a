"""Reads `snakemake --lint json`, and fails on any advice but to use conda: the rules run in ctebd's own environment."""

import json
import sys

found = json.load(sys.stdin)
lints = [lint["title"] for item in found["snakefiles"] + found["rules"] for lint in item["lints"]]
sys.exit("\n".join(title for title in lints if not title.startswith("Specify a conda environment")) or None)
