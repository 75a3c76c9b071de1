PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := $(shell find tdigest app -name '*.pyx' -o -name '*.pxi' -o -name '*.pxd' -o -name '*.h')

# Unlike --constraint, these reach the environment in which pip compiles the kernel. Which one does depends on pip's version.
PINNED := PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt
INSTALL := install --quiet --disable-pip-version-check
# Prints requirements from pyproject.toml, one a line. Each argument is an extra, `base` or `build`.
REQUIREMENTS := -c 'import sys, tomllib; \
	file = tomllib.load(open("pyproject.toml", "rb")); project = file["project"]; \
	groups = dict(project["optional-dependencies"], base=project["dependencies"], build=file["build-system"]["requires"]); \
	print(*(line for name in sys.argv[1:] for line in groups[name]), sep="\n")'

.PHONY: run test lint bench-setup constraints clean

run: $(VENV)/.base
	$(BIN)/ogive serve $(ARGS)

test: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OGIVE_TEST_LINT=1 $(BIN)/pytest -q tests/deploy/test_files.py

bench-setup: $(VENV)/.test $(VENV)/.bench

# Pins the newest versions that pyproject.toml allows. Run it with the oldest Python that Ogive supports.
# ARGS can hold a package back: make constraints ARGS='uvicorn==0.58.0'
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/python $(REQUIREMENTS) build base test lint bench > build/constraints/wanted.txt
	build/constraints/bin/pip $(INSTALL) --upgrade --requirement build/constraints/wanted.txt $(ARGS)
	{ grep '^#' constraints.txt && build/constraints/bin/pip list --format=freeze --exclude pip; } > build/constraints/new.txt
	mv build/constraints/new.txt constraints.txt
	rm -rf build/constraints

clean:
	rm -rf $(VENV) build dist *.egg-info
	find tdigest app -name '*.so' -delete

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Ogive needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt setup.py $(KERNEL) | $(BIN)/python
	$(PINNED) $(BIN)/pip $(INSTALL) --editable .
	@touch $@

# An extra's packages are named one by one, since installing `.[extra]` would compile the kernel again.
$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(VENV)/.base
	@$(BIN)/python $(REQUIREMENTS) $* > $@.txt
	$(PINNED) $(BIN)/pip $(INSTALL) --requirement $@.txt
	@touch $@
