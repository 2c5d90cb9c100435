PYTHON ?= python3
CUDA ?= 12
VENV ?= .venv

.PHONY: demo test lint docs gpu

demo: .venv-demo/ready
	.venv-demo/bin/optkit demo

# The two workers take a core each. Tests start many interpreters, which need not each compile the package.
test: $(VENV)/ready
	$(VENV)/bin/python -m compileall -q optkit
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/ready
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/ready
	$(VENV)/bin/python -m sphinx --fresh-env --fail-on-warning --quiet docs build/site

# The benchmark goes first because it fails without a GPU, where the tests would only skip.
gpu: $(VENV)/ready
	$(VENV)/bin/python -m pip install --quiet --editable '.[cuda$(CUDA)]'
	$(VENV)/bin/python -m benchmarks gpu
	$(VENV)/bin/python -m pytest tests/backends -k gpu

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable '.[dev]'
	touch $@
