PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs

demo: .venv/.installed
	$(BIN)/gpsnap run stage

# With the two thresholds, glibc keeps freed memory instead of asking the system for it again for each large tensor.
test: .venv/.installed-dev
	OMP_NUM_THREADS=1 MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=1000000000 \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(SELECT)

test-slow:
	$(MAKE) test SELECT="-m slow"

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/python docs/generate.py
	$(BIN)/zensical build --clean --strict
	@echo "Open build/site/index.html"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/.installed
