PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# Each test process has a core to itself, and keeps its bytecode for the processes that it starts.
TESTING := NUMBA_NUM_THREADS=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=
PAGES := tests/test_manual_pages.py

.PHONY: install demo quick test check docs examples tutorials

install: $(INSTALLED)

demo: $(INSTALLED)
	$(BIN)/ppl-abm demo

quick: $(INSTALLED)
	$(TESTING) $(BIN)/pytest $$(cat tests/quick.txt)

test: $(INSTALLED)
	$(TESTING) $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --ignore $(PAGES)

check: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

examples: $(INSTALLED)
	$(TESTING) $(BIN)/pytest $(PAGES)

tutorials: $(INSTALLED)
	$(BIN)/python docs/site/tutorials.py $(if $(REDRAW),--redraw) docs/tutorials/*.md

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,docs]'
	touch $@
