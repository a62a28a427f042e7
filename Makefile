# Each target first installs the package into .venv, again whenever a source file has changed.
#
#   make demo     run the example solvers through the library, and check their archives
#   make test     the tests; ARGS="-k fortran" goes to pytest
#   make bench    the benchmarks; ARGS goes to `python -m benchmarks`
#   make paper    the paper's experiments
#   make lint     ruff and mypy
#   make soak     the tests with the long ones: random kills, fuzzing, every way to install

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal
SOURCES := pyproject.toml CMakeLists.txt \
	$(shell find cmake csrc examples include python -type f -not -name '*.pyc' -not -path '* *')
OLD_ADIOS2 := $(VENV)/.adios2-2.10.1 $(VENV)/.adios2-2.11

.PHONY: demo test bench paper lint soak clean

demo: $(VENV)/.package
	@$(BIN)/tuckerstream demo $(ARGS)

test: $(VENV)/.extra-test $(OLD_ADIOS2)
	$(PYTEST) $(ARGS)

soak: $(VENV)/.extra-test $(OLD_ADIOS2)
	$(PYTEST) --soak $(ARGS)

bench: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks.paper $(ARGS)

lint: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV)/wheel $(VENV)/.package build dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "tuckerstream needs Python 3.11 or later: make PYTHON=/path/to/python3"; exit 1; }
	$(PYTHON) -m venv $(VENV)

# One wheel serves every extra, so the native code is compiled once.
$(VENV)/.package: $(SOURCES) | $(BIN)/pip
	@echo "Building tuckerstream and installing it into $(VENV), which takes a minute or two."
	@rm -rf $(VENV)/wheel
	@$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps -w $(VENV)/wheel . || \
		{ echo "The build needs a C++17 compiler and Python's headers" \
			"(Debian: apt-get install g++ python3-dev)."; exit 1; }
	@$(PIP) --force-reinstall --no-deps $(VENV)/wheel/*.whl
	@$(PIP) $(VENV)/wheel/*.whl
	@touch $@

$(VENV)/.extra-%: $(VENV)/.package
	@echo "Installing the packages of the '$*' extra."
	@$(PIP) "$$(echo $(VENV)/wheel/*.whl)[$*]"
	@touch $@

# For the tests of hosts that link other versions of ADIOS2, which are skipped without them.
$(VENV)/.adios2-%: | $(BIN)/pip
	-@$(PIP) --no-deps --upgrade --target $(VENV)/adios2-$* 'adios2==$*.*' && touch $@
