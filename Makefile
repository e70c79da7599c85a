PYTHON ?= python3
CORES ?= all
BIN := .venv/bin

# uv installs several times faster. pip takes over where only it has been told of a mirror or a proxy.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraint constraints.txt --editable $(1) \
	|| $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable $(1)

.PHONY: quick paper figures test test-slurm lint bench pins

quick: .venv/installed
	$(BIN)/snakemake --cores $(CORES)

paper: .venv/installed
	$(BIN)/snakemake --cores $(CORES) --configfile config/paper.yaml

figures: .venv/installed
	$(BIN)/python -m ctebd.reports.paper

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal -m "not slurm"

# Starts a private Slurm, so it needs root and Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: .venv/installed-dev
	$(BIN)/pytest -m slurm

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakemake --lint 2>&1 | $(BIN)/python .ci/workflow_lints.py

bench: .venv/installed-peers
	$(BIN)/python -m benchmarks.kernel

pins: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		--output-file constraints.txt pyproject.toml

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ctebd needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.)
	@touch $@

.venv/installed-%: .venv/installed
	$(call install,".[$*]")
	@touch $@
