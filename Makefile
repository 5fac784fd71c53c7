# Each target installs what it needs into a virtual environment of its own making.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadgroup
BENCHMARKS ?= everyday optimum state_space many_latents first update markov whole memory acceleration selection

.PHONY: demo docs gallery test test-more test-sweeps lint bench test-install clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.installed
	$(BIN)/python models/faithful.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not more and not sweep" $(TESTS)

test-more: $(VENV)/.has-test
	$(PYTEST) -m more $(TESTS)

test-sweeps: $(VENV)/.has-test
	$(PYTEST) -m sweep $(TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

gallery: $(VENV)/.installed
	$(BIN)/python docs/make_gallery.py

bench: $(VENV)/.has-bench
	@status=0; for name in $(BENCHMARKS); do \
	  $(BIN)/python benchmarks/$$name.py || status=1; \
	done; exit $$status

test-install:
	PYTHON=$(PYTHON) bash tests/install.sh

clean:
	rm -rf $(VENV) output build

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) "pip>=25.1"
	$(PIP) --editable ".[all]"
	@touch $@

$(VENV)/.has-%: $(VENV)/.installed
	$(PIP) --group $*
	@touch $@
