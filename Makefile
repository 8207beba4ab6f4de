# Each target sets up what it needs in .venv. It takes Python 3.11 or later and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := -m pip install --quiet --disable-pip-version-check
SOURCES := pyproject.toml setup.py $(wildcard pycausal/_ext/*.pyx pycausal/_ext/*.h)

.PHONY: demo test test-narrow lint docs vignettes validation bench release-record

demo: $(VENV)/package.stamp
	@$(BIN)/pycausal fit "wt82_71 ~ qsmk | sex + race + age + C(education) + smokeintensity + wt71" \
		pycausal/datasets/nhefs.csv --method dr_l1 --plot nhefs.png
	@echo; echo "The plot is in nhefs.png."

# The workers already fill the cores, so the libraries' own threads would only get in the way.
test: $(VENV)/test.stamp
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

# The tests as on an old x86 processor: no AVX in our loops, NumPy's, the C library's or OpenBLAS's.
BLAS ?= Nehalem
test-narrow:
	OPENBLAS_CORETYPE=$(BLAS) GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX2,-FMA \
		NPY_DISABLE_CPU_FEATURES="X86_V3 X86_V4 AVX512_ICL AVX512_SPR" \
		PYCAUSAL_NO_AVX=1 $(MAKE) test

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PATH="$(abspath $(BIN)):$$PATH" cython-lint pycausal/_ext/*.pyx
	$(BIN)/lint-imports

docs: $(VENV)/dev.stamp
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# ARGS=--check compares the pages with what their code prints, and changes nothing.
vignettes: $(VENV)/dev.stamp
	$(BIN)/python -m tools.render $(ARGS)

validation: $(VENV)/package.stamp
	$(BIN)/python -m validation $(ARGS)

# ARGS names the tables to rewrite. RSCRIPT is the Rscript that has the R peers, if not the PATH's.
bench: .venv-peers/peers.stamp
	.venv-peers/bin/python -m benchmarks $(ARGS)

# Stores the names, numbers and pickles of COMMIT, which the tests then hold the package to.
release-record: $(VENV)/test.stamp
	$(BIN)/python -m tools.release $(COMMIT) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/package.stamp: $(SOURCES) | $(BIN)/python
	$(BIN)/python $(PIP) -e .
	@touch $@

$(VENV)/test.stamp: $(SOURCES) | $(BIN)/python
	$(BIN)/python $(PIP) -e ".[test,files,dask]"
	@touch $@ $(VENV)/package.stamp

$(VENV)/dev.stamp: $(SOURCES) | $(BIN)/python
	$(BIN)/python $(PIP) -e ".[dev,test,files,dask]"
	@touch $@ $(VENV)/package.stamp $(VENV)/test.stamp

# causal-curve lists its documentation tools as requirements, so it is installed without them.
.venv-peers/peers.stamp: $(SOURCES) benchmarks/peers.txt Makefile
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python $(PIP) -e ".[dask]" -r benchmarks/peers.txt
	.venv-peers/bin/python $(PIP) --no-deps causal-curve==1.0.6
	@touch $@
