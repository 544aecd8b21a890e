# Each target sets up its own environment first. Choose the stack with PYTHON=python3.11 and so on.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-oldest test-slow lint docs notebooks benchmarks figures

demo: $(VENV)/.plain
	$(RUN) -m pymc_lmeasure

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

# Every dependency at its lower bound. It needs Python 3.11, and a VENV of its own.
test-oldest: | $(RUN)
	sed -nE '/^dependencies/,/^]/s/.*"([a-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml >$(VENV)/oldest.txt
	$(RUN) -m pip install -q -e ".[test]" -c $(VENV)/oldest.txt
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) --compile -m slow

lint: $(VENV)/.test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(RUN) scripts/check_imports.py

docs: $(VENV)/.docs
	$(RUN) -m sphinx -q -W --keep-going docs docs/_build/html

# With SAVE=1 the new outputs are stored in the notebooks.
notebooks: $(VENV)/.docs
	$(RUN) scripts/run_notebooks.py $(if $(SAVE),--save)

figures: $(VENV)/.test
	$(RUN) -m benchmarks.figures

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
