PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4

.PHONY: demo test test-slow test-oldest resolve lint docs

demo: $(VENV)/has-core
	$(BIN)/ldfjax demo

# Neighbouring tests share traced programs. So each worker takes a long run of them, and one that
# runs out takes over the end of another's.
test: $(VENV)/has-test
	$(PYTEST) --dist worksteal -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) --dist loadfile -m slow

test-oldest: $(VENV)/has-ci
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct \
		--only-binary :all: --no-binary ldfjax --editable . "pytest>=8.2"
	$(OLDEST)/bin/pytest --noconftest -p no:cacheprovider -W default tests/quick.py

resolve: $(VENV)/has-ci
	PATH="$(abspath $(BIN)):$$PATH" .ci/resolve

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict
	@echo "Open build/site/index.html"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
