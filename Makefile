PYTHON ?= python3
CORES ?= all

.PHONY: demo test lint

demo: .venv/made
	.venv/bin/manglecore run config/config.yaml --cores $(CORES)

test: .venv/made-for-tests
	.venv/bin/pytest --numprocesses 2 --dist loadfile

lint: .venv/made-for-tests
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

.venv/made: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: try make PYTHON=python3.11")'
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable .
	@touch $@

.venv/made-for-tests: .venv/made
	.venv/bin/pip install --quiet --editable ".[test,lint]"
	@touch $@
