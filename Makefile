PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint bench studies docs install

demo: $(VENV)/.product
	$(BIN)/leadline demo dive

test: install
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

# The same tests, with every dependency at the lower bound that pyproject.toml states.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(VENV)-lowest/bin/pip install --quiet uv
	$(VENV)-lowest/bin/uv pip install --quiet --python $(VENV)-lowest --resolution lowest-direct --editable '.[dev]'
	$(VENV)-lowest/bin/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench: install
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python benchmarks/run.py

studies: install
	$(BIN)/python benchmarks/studies/faults.py --dives 300 --first-seed 400 --scenarios dive dive-beacons seabed
	$(BIN)/python benchmarks/studies/faults.py --dives 90 --first-seed 2000 --scenarios pen jetty harbour
	for study in converge active slam; do $(BIN)/python benchmarks/studies/terrain.py $$study; done
	for study in pure explore fleet survey; do $(BIN)/python benchmarks/studies/ranging.py $$study; done
	$(BIN)/python benchmarks/studies/kantor_room.py
	$(BIN)/python benchmarks/studies/fusion.py

docs: install
	{ sed '/^## /,$$d' docs/operators.md; $(BIN)/leadline operators --markdown; } > docs/operators.tmp
	mv docs/operators.tmp docs/operators.md

install: $(VENV)/.installed

$(VENV)/.installed: $(VENV)/.product
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@

$(VENV)/.product: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Leadline needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	@touch $@
