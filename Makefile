PYTHON ?= python3
# The newest Python that ctebd supports.
NEWEST_PYTHON ?= python3.13
CORES ?= all
# Files or further options for pytest.
TESTS ?=
BIN := .venv/bin
# Building these would need LLVM or Rust.
WHEELS := --only-binary llvmlite --only-binary numba --only-binary cryptography

# The environment, its constraints, and what to install.
# uv installs several times faster. pip takes over where only it has been told of a mirror or a proxy.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(1)/bin/python $(WHEELS) --constraint $(2) --editable $(3) \
	|| $(1)/bin/python -m pip install --quiet $(WHEELS) --constraint $(2) --editable $(3)
# Intel Macs and glibc 2.17 have no wheels of the pinned versions, but do of older ones.
install_here = $(call install,.venv,constraints.txt,$(1)) \
	|| { echo "The pinned versions cannot be installed here. Trying the newest that have wheels." \
	&& $(BIN)/python -m pip install --quiet --prefer-binary --editable $(1); }
pytest = $(1)/bin/pytest --numprocesses auto --maxprocesses 8 --dist worksteal -m "not slurm" $(TESTS)

.PHONY: quick paper figures test test-slurm test-floors test-newest lint bench pins

quick: .venv/installed
	$(BIN)/snakemake --cores $(CORES)

paper: .venv/installed
	$(BIN)/snakemake --cores $(CORES) --configfile config/paper.yaml

figures: .venv/installed
	$(BIN)/python -m ctebd.reports.paper

test: .venv/installed-dev
	$(call pytest,.venv)

# Starts a private Slurm, so it needs root and the packages that .ci/run installs.
test-slurm: .venv/installed-dev
	$(BIN)/pytest -m slurm $(TESTS)

# With the oldest version of each dependency that pyproject.toml allows. PYTHON should be the oldest too.
test-floors: build/floors/installed
	$(call pytest,build/floors)

test-newest: build/newest/installed
	$(call pytest,build/newest)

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
	$(call install_here,.)
	@touch $@

.venv/installed-%: .venv/installed
	$(call install_here,".[$*]")
	@touch $@

build/floors/installed: pyproject.toml | $(BIN)/uv
	$(PYTHON) -m venv --clear $(@D)
	sed -n 's/^ *"\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > $(@D)/floors.txt
	$(call install,$(@D),$(@D)/floors.txt,".[dev]")
	@touch $@

build/newest/installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(NEWEST_PYTHON) -m venv --clear $(@D)
	$(call install,$(@D),constraints.txt,".[dev]")
	@touch $@
