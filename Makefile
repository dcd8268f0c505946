PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs tutorials package newest systems bench

demo: .venv/.base
	$(BIN)/python -m pyro_sshmc.examples

test: .venv/.dev
	$(BIN)/python -m pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build

# To store the outputs in the notebooks: make tutorials EXECUTE=--inplace
tutorials: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --timeout 600 $(EXECUTE) tutorials/*.ipynb

package: .venv/.dev
	bash .ci/check-package

# To choose the Python: make newest PYTHON=python3.15
newest:
	bash .ci/check-newest $(if $(filter file,$(origin PYTHON)),,$(PYTHON))

# Builds for other systems, and runs what an emulator can. docs/install.md lists what this needs.
systems: .venv/.dev
	$(BIN)/python -m pytest tests/compiler/other_systems.py

# Options go in BENCH, as in: make bench BENCH=--quick
bench: .venv/.bench
	$(BIN)/python -m benchmarks.peers $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/.dev: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	touch $@ .venv/.base

.venv/.bench: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[bench]'
	touch $@ .venv/.base
