PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench docs install

demo: install
	$(BIN)/leadline demo

test: install
	$(BIN)/pytest -q

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench: install
	$(BIN)/python benchmarks/pass_through.py
	$(BIN)/python benchmarks/ekf_step.py
	$(BIN)/python benchmarks/network.py
	$(BIN)/python benchmarks/walls.py
	$(BIN)/python benchmarks/monte_carlo.py
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python benchmarks/terrain_maps.py
	for study in converge active slam; do $(BIN)/python benchmarks/terrain_studies.py $$study; done
	for study in pure explore fleet survey; do $(BIN)/python benchmarks/range_studies.py $$study; done
	$(BIN)/python benchmarks/kantor_room.py

docs: install
	{ sed '/^## /,$$d' docs/operators.md; $(BIN)/leadline operators --markdown; } > docs/operators.tmp
	mv docs/operators.tmp docs/operators.md

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Leadline needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@
