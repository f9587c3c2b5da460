PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q --numprocesses 2 --durations 10

.PHONY: demo docs test test-all test-lowest lint

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(VENV)/.installed
	$(BIN)/cnngp demo

docs: $(VENV)/.installed
	$(BIN)/mkdocs build

test: $(VENV)/.installed
	$(PYTEST) --dist worksteal -m "not long and not manual"

test-all: test
	$(PYTEST) --dist worksteal -m "long and not manual"
	$(PYTEST) -m manual

# With the lowest release of each dependency that pyproject.toml allows.
test-lowest:
	mkdir -p build
	sed -E 's/\[[a-z]+\]>/>/; s/>=/==/g' pyproject.toml | grep -oE '[a-z0-9-]+==[0-9.]+' > build/lowest.txt
	PIP_CONSTRAINT=build/lowest.txt $(MAKE) test VENV=.venv-lowest

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
