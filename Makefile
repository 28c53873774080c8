PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= build/oldest
NEWEST ?= build/newest
NEWEST_PYTHON ?= python3.13

# Something of every layer, and the stored studies, in about four minutes of processor time.
files = $(foreach name,$(2),tests/$(1)/test_$(name).py)
QUICK := tests/test_interface.py tests/test_layout.py tests/test_new_model.py tests/test_platforms.py \
	"tests/test_manual.py::test_page_runs[README]" \
	tests/problem tests/tables tests/study/results \
	$(call files,series,labels observation telling) \
	$(call files,emulators,contract gaussian_process) \
	$(call files,samplers,moves pieces standalone) \
	$(call files,running,command outputs) \
	$(call files,learning,parts) \
	$(call files,matching,implausibility matches next_runs wave) \
	$(call files,study,causes formats loop opening overlap resolutions steps) \
	$(call files,analysis,propagation sensitivity stated_variance views) \
	$(call files,plot,plots) \
	$(call files,cli,arrays coarse commands problem_file tables_and_messages)

.PHONY: demo quick test lint pytest coverage wheel newest oldest windows windows-quick browser \
	compiled

demo: $(VENV)/.base
	$(BIN)/python examples/wing_weight.py

test: lint pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --quiet

# Each worker has one core, so further threads would only compete for it.
pytest: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# Fills numba's cache, which each of pytest's workers would otherwise do for itself.
compiled: $(VENV)/.dev
	$(BIN)/pytest -q "tests/test_manual.py::test_page_runs[README]"

coverage: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal --cov

quick: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal $(QUICK)

browser:
	.ci/browser

wheel: $(VENV)/.dev
	rm -rf dist
	$(BIN)/python -m build --wheel >/dev/null
	PYTHON=$(PYTHON) .ci/check_install.sh $(CURDIR)/dist/*.whl

# Under Wine, with Python for Windows. TESTS narrows the first.
windows:
	WINE_REQUIRED=1 PYTHON=$(PYTHON) .ci/wine -q -rs $(TESTS)

windows-quick:
	PYTHON=$(PYTHON) .ci/wine -q tests/test_platforms.py

newest: $(NEWEST)/.ready
	$(NEWEST)/bin/pytest -q tests/study/test_opening.py "tests/test_manual.py::test_page_runs[README]"

$(NEWEST)/.ready: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install -q -e . pytest hypothesis
	touch $@

# The oldest versions have no wheels for later Pythons, so PYTHON must be 3.11 or 3.12.
oldest: $(OLDEST)/.ready
	$(OLDEST)/bin/pytest -q $(TESTS)

$(OLDEST)/.ready: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) .ci/oldest.py >$(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install -q torch==2.13.0
	$(OLDEST)/bin/python -m pip install -q -r $(OLDEST)/pins.txt -e . pytest hypothesis
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# torch goes first, so that no other package's range picks a different build.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q torch==2.13.0
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(VENV)/.base
