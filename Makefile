PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test test-slow lint notebooks bench studies clean

run: $(VENV)/.has-core
	$(BIN)/cncdir run configs/longleaf.toml

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -n 2 -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With SAVE=1, the new outputs are stored in the notebooks.
notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/execute.py $(if $(SAVE),--save)

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks speed shapes fits commands counts any_model scale reading

studies: $(VENV)/.has-test
	$(BIN)/python -m benchmarks accuracy timing mixing calibration coverage level maxima effects

clean:
	rm -rf $(VENV) dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
