# Each target makes .venv and installs what it needs; only Python 3.11+ is required.
PYTHON ?= python3
BIN := .venv/bin
# The tests run in two processes, so more threads in each would only compete for the cores.
PYTEST := -m pytest -q -n 2 --dist worksteal
test test-lowest: export OMP_NUM_THREADS = 1

.PHONY: demo test test-lowest lint docs dist

demo: .venv/has-plot
	@echo "The first run is slow, as it compiles the numerical code."
	@$(BIN)/python docs/run_example.py docs/examples/plot_2_paper.py build/demo

test: .venv/has-test
	$(BIN)/python $(PYTEST)

# Every direct dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install -q -e ".[test]" \
		$$(sed -nE 's/^    "([a-z-]+)>=([0-9.]+)(,<[0-9.]+)?",$$/\1==\2/p' pyproject.toml)
	.venv-lowest/bin/python $(PYTEST)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/html

dist: .venv/has-dev
	rm -rf dist
	$(BIN)/python -m build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
