PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint reference benchmark

demo: $(VENV)/installed
	$(BIN)/dafw run twin --seeds 5 -o twin.nc
	$(BIN)/dafw plot twin.nc -o twin.png
	@echo "The result is twin.nc, and its picture twin.png."

test: $(VENV)/installed-test
	$(BIN)/pytest -q -n 2

lint: $(VENV)/installed-test $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: $(VENV)/installed-lint
	$(BIN)/pdoc --docformat google --output-directory build/reference \
		dafw dafw.testing dafw_transport dafw_particle dafw_kalman dafw_classic dafw_scores
	@echo "Open build/reference/index.html."

# particles declares an old NumPy, which it does not need here.
benchmark: $(VENV)/installed-benchmark
	$(BIN)/pip install --quiet --no-deps particles
	$(BIN)/python benchmarks/run.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dafw needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
