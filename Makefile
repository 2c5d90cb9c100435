PYTHON ?= python3
CUDA ?= 12

.PHONY: demo test lint docs gpu

demo: .venv-demo/ready
	.venv-demo/bin/optkit demo

test: .venv/ready
	.venv/bin/python -m pytest -n 2 --dist loadfile

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/ready
	.venv/bin/python -m sphinx --fresh-env --fail-on-warning --quiet docs build/site

# The benchmark goes first because it fails without a GPU, where the tests would only skip.
gpu: .venv/ready
	.venv/bin/python -m pip install --quiet --editable '.[cuda$(CUDA)]'
	.venv/bin/python -m benchmarks.gpu
	.venv/bin/python -m pytest tests/backends -k gpu

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable '.[dev]'
	touch $@
