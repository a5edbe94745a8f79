# Each target makes the virtual environment that it needs.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test lint

demo: .venv/package.stamp
	$(BIN)/fsqr demo

test: .venv/tools.stamp
	$(BIN)/pytest -n 2 --dist loadfile

quick: .venv/tools.stamp
	$(BIN)/pytest -n 2 $(addprefix tests/test_,solver_parts.py models.py assurance.py effects.py release.py tables.py zarr.py)

lint: .venv/tools.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/package.stamp: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/tools.stamp: .venv/package.stamp
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[excel,parquet,pgen,plot,s3,test,lint]'
	touch $@
