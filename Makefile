# Each target sets up its own environment first. Choose the stack with PYTHON=python3.11 and so on.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test lint docs notebooks benchmarks figures

demo: $(VENV)/.plain
	$(RUN) -m pymc_lmeasure

test: $(VENV)/.test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

benchmarks: $(VENV)/.test
	$(RUN) -m benchmarks

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plain: pyproject.toml | $(RUN)
	$(RUN) -m pip install -q -e .
	touch $@

$(VENV)/.%: pyproject.toml | $(RUN)
	$(RUN) -m pip install -q -e ".[$*]"
	touch $@
