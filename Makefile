PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-lowest test-deploy docs test-docs examples lint bench reproduce

demo: .venv/.installed
	$(BIN)/bigspatial demo

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-all: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

# All the tests in an environment of their own, on the oldest libraries that are allowed.
test-lowest:
	$(PYTHON) -m venv build/lowest
	$(PYTHON) .ci/lowest.py > build/lowest/requirements.txt
	build/lowest/bin/pip install --quiet --requirement build/lowest/requirements.txt --editable .
	build/lowest/bin/pytest -n 2 --dist worksteal

# Starts Slurm, Kubernetes' API server and an S3 server on loopback, and builds the image.
test-deploy: .venv/.installed-test-deploy
	bash deployment/tests/install.sh build/servers
	PATH="$(CURDIR)/$(BIN):$(CURDIR)/build/servers/bin:$$PATH" pytest deployment/tests -o pythonpath="deployment/tests tests ."

docs: .venv/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site \
		--doctree-dir build/doctrees . build/manual
	@echo "Open build/manual/index.html"

# The manual's share of `make test`, and a check of what it says of GPBoost and PyKrige.
test-docs: .venv/.installed-test-docs
	$(BIN)/pytest docs/tests tests/test_docstrings.py

# Rewrites the outputs and the pictures of the manual's examples, by running them.
examples: .venv/.installed
	$(BIN)/python docs/tests/pages.py

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks

reproduce: .venv/.installed
	$(BIN)/python -m benchmarks.reproduce

# pip comes last in a new environment, so a set-up that failed halfway is tried again.
$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or newer is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# Each stamp records an install, which is repeated when the dependencies change.
.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@ .venv/.installed
