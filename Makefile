PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: install run test test-slow test-device lint docs klu

install: $(READY)

$(READY): requirements.txt pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.txt
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	$(BIN)/python -m compileall -q ouu_torch
	touch $@

run: $(READY)
	$(BIN)/python scripts/train.py problem=matern05

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile -m "not slow"

test-slow: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 2 -m slow

test-device: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 2 -m "not slow and not own_device" --second-device

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	rm -rf site docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir .venv/doctrees --fresh-env docs site

# Needs a C++ compiler and SuiteSparse's headers (Debian: libsuitesparse-dev). It builds against the
# installed torch, so it cannot be an ordinary dependency.
SUITESPARSE ?= /usr/include/suitesparse
klu: $(READY)
	@test -f $(SUITESPARSE)/klu.h || { echo "No klu.h in $(SUITESPARSE): install libsuitesparse-dev, or set SUITESPARSE."; exit 1; }
	CPATH=$(SUITESPARSE) $(BIN)/pip install --quiet --no-deps --no-build-isolation --no-cache-dir torch-sparse-solve==0.0.5
	$(BIN)/python -c "import torch, torch_sparse_solve"
