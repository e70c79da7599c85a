"""Reads `snakemake --lint`, and fails on any advice but to use conda: the rules run in ctebd's own environment."""

import re
import sys

output = sys.stdin.read()
advice = re.findall(r"^ +\* (.*)", output, re.MULTILINE)
linted = advice or "Congratulations" in output
if not linted or "Error" in output or any(not title.startswith("Specify a conda environment") for title in advice):
    sys.exit(output or "snakemake --lint printed nothing")
