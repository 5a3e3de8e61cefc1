PYTHON ?= python3
VENV ?= .venv
FLOORS ?= build/floors
VEROS ?= build/veros
BIN := $(VENV)/bin

.PHONY: demo test floors lint docs reference benchmark veros

demo: $(VENV)/installed
	$(BIN)/dafw run twin --seeds 5 -o twin.nc
	$(BIN)/dafw plot twin.nc -o twin.png
	@echo "The result is twin.nc, and its picture twin.png."

# Each of the two workers keeps to one thread, unless a test asks for more.
test: $(VENV)/installed-test
	NUMBA_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# The tests, with each "name>=version" of pyproject.toml held at that version. Old releases need Python 3.11 or 3.12.
floors:
	$(PYTHON) -m venv $(FLOORS)
	grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(FLOORS)/floors.txt
	$(FLOORS)/bin/pip install --quiet --constraint $(FLOORS)/floors.txt --editable ".[test]"
	$(FLOORS)/bin/pytest -q

lint: $(VENV)/installed-test $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# It runs the tutorials, and any warning is an error.
docs: $(VENV)/installed-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html."

reference: $(VENV)/installed-lint
	$(BIN)/pdoc --docformat google --output-directory build/reference \
		dafw dafw.testing dafw_transport dafw_particle dafw_kalman dafw_classic dafw_scores dafw_formats
	@echo "Open build/reference/index.html."

# particles declares an old NumPy, which it does not need here.
benchmark: $(VENV)/installed-benchmark
	$(BIN)/pip install --quiet --no-deps particles
	$(BIN)/python benchmarks/run.py

# Veros caps the versions of NumPy and click, so it gets an environment of its own.
veros: $(VENV)/installed-hdf5 $(VEROS)/installed
	$(VEROS)/bin/python benchmarks/veros_cycle.py --dafw $(BIN)/dafw

$(VEROS)/installed:
	$(PYTHON) -m venv $(VEROS)
	$(VEROS)/bin/pip install --quiet veros==1.7.0 matplotlib pandas scipy xarray
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dafw needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
