PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
TREE := build/tree
QUICK := $(patsubst %,tests/solvers/test_%.py,methods partitions pedigree sparse tridiagonal_reduction) \
	$(patsubst %,tests/io/test_%.py,sources tables) \
	$(patsubst %,tests/pipeline/stages/test_%.py,bad_input index) \
	$(patsubst %,tests/pipeline/commands/test_%.py,check rerun_comparison turkeys)

.PHONY: demo quick test slow statistical lint types wheel docs oldest bench clean

.venv/runs: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --upgrade pip
	$(INSTALL) --editable .
	touch $@

# s3fs comes first: it needs an older botocore than moto would pick, and pip is slow to find that out.
.venv/ready: .venv/runs
	$(INSTALL) --editable '.[s3]'
	$(INSTALL) --editable '.[dev]'
	touch $@

demo: .venv/runs
	$(BIN)/canonblup demo

# The tests start many processes, and PYTHONDONTWRITEBYTECODE would have each parse the source anew.
test: .venv/ready
	$(BIN)/python -m compileall -q pipeline io solvers
	$(BIN)/pytest --numprocesses 2 --dist worksteal

slow: .venv/ready
	EVERY_CASE=1 $(BIN)/pytest --numprocesses 2 -m 'not statistical'

quick: .venv/ready
	$(BIN)/pytest --numprocesses 2 --quiet $(QUICK)

statistical: .venv/ready
	$(BIN)/pytest --numprocesses 2 -m statistical

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy and import-linter do not follow the package mapping, so they read a tree of links.
types: .venv/ready
	rm -rf $(TREE)/canonblup $(TREE)/workflows
	mkdir -p $(TREE)
	cp -rs $(CURDIR)/pipeline $(TREE)/canonblup
	cp -rs $(CURDIR)/io $(CURDIR)/solvers $(TREE)/canonblup/
	cp -rs $(CURDIR)/workflows $(TREE)/
	touch $(TREE)/workflows/__init__.py
	cd $(TREE) && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p canonblup
	cd $(TREE) && ../../$(BIN)/mypy --config-file ../../pyproject.toml workflows
	cd $(TREE) && ../../$(BIN)/lint-imports --config ../../pyproject.toml --no-cache

# Installs the built wheel in a new environment and runs it outside the checkout.
wheel: .venv/ready
	rm -rf dist build/wheel
	$(BIN)/python -m build --outdir dist . > /dev/null
	$(PYTHON) -m venv build/wheel
	build/wheel/bin/pip install --quiet --disable-pip-version-check dist/*.whl
	away=$$(mktemp -d) && cd $$away && $(CURDIR)/build/wheel/bin/canonblup demo && rm -r $$away

# The tests, with every dependency at the lowest version that pyproject.toml allows.
oldest: .venv/ready
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear build/oldest
	$(BIN)/uv pip install --quiet --python build/oldest --resolution lowest-direct --editable '.[dev]'
	build/oldest/bin/pytest --numprocesses 2

docs: .venv/ready
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --conf-dir docs/site --doctree-dir build/doctrees . build/docs

bench: .venv/runs
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info
