# Each target makes the virtual environment that it needs.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
TOOLS := --editable '.[bgen,excel,parquet,pgen,plot,s3,vcf,test,lint]'

.PHONY: demo quick test lint

demo: .venv/package.stamp
	$(BIN)/fsqr demo

test: .venv/tools.stamp
	$(BIN)/pytest -n 2 --dist loadfile

quick: .venv/tools.stamp
	$(BIN)/pytest -n 2 $(addprefix tests/,solver/test_parts.py solver/test_penalties.py fitting/test_advice.py tables test_release.py)

lint: .venv/tools.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/package.stamp: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable .
	touch $@

# uv installs the tools several times faster. It does not read pip's settings, so behind a mirror pip takes over.
.venv/tools.stamp: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode $(TOOLS) || $(PIP) $(TOOLS)
	$(BIN)/python -m compileall -q fsqrppa_dask tests/support.py
	touch $@ .venv/package.stamp
