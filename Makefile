PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test examples lint

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(VENV)/.installed
	$(BIN)/cnngp demo

test: $(VENV)/.installed
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal --durations 10 -m "not manual"

examples: $(VENV)/.installed
	$(BIN)/python -m pytest -q --numprocesses 2 --durations 10 -m manual

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
