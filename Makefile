PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check
COMPILED = setup.py pyproject.toml $(wildcard rmq/*.pyx rmq/*.px[di] rmq/*.c rmq/*.h)

.PHONY: demo test lint clean

demo: $(VENV)/.built
	$(BIN)/python examples/demo.py

test: $(VENV)/.built $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.built $(VENV)/.extra-lint $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint rmq/*.pyx rmq/*.px[di]
	$(BIN)/mypy

clean:
	rm -rf build dist wheelhouse *.egg-info rmq/*.so $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: $(COMPILED) | $(BIN)/python
	$(PIP) --editable .
	touch $@

# Installs an extra's requirements without compiling the package again.
$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('$<', 'rb'))['project']; \
	print(*project['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(PIP) --requirement $@.txt
	touch $@
