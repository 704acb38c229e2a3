PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN := $(VENV)/bin

# Two processes of one thread each: the tests' matrices are too small to gain from more threads.
pytest = OMP_NUM_THREADS=1 $(1)/bin/python -m pytest -n 2 --dist worksteal --durations=10

.PHONY: run test test-slow test-lowest lint docs

run: $(VENV)/.installed
	$(BIN)/python scripts/assimilate.py -m model=lorenz96 dim=10,100

test: $(VENV)/.installed-dev
	$(call pytest,$(VENV)) -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(call pytest,$(VENV)) -m slow

# The quick tests with every dependency at its lower bound. The oldest releases need Python 3.11.
test-lowest: $(LOWEST)/.installed-lowest
	$(call pytest,$(LOWEST)) -m "not slow"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Torch goes in first, at the tested version; left to the other packages, pip picks the newest.
# The bound is not a pin, so that a system without that release, such as macOS 13, gets its latest.
$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	@test "$$(uname -sm)" != "Darwin x86_64" || $(BIN)/python -c "import torch" 2>/dev/null || \
	    { echo "pip has no recent PyTorch for Intel Macs. Use Linux, or a Linux container." >&2; false; }
	$(BIN)/python -c "import torch" 2>/dev/null || $(BIN)/python -m pip install -q "torch<=2.13.0"
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

$(LOWEST)/.installed-lowest: pyproject.toml .ci/lowest.py
	test -x $(LOWEST)/bin/python || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py >$(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install -q -c $(LOWEST)/lowest.txt -e ".[dev]"
	touch $@
