PYTHON ?= python3
BIN := .venv/bin
D2OPE_SERVERS ?= .servers
LOGS ?= build/large-logs
EXTRAS := dev,delta,gymnasium,hdf5,onnx,postgres,r,s3,sepsis,xlsx
IN_PARALLEL := --numprocesses auto --maxprocesses 4 --dist worksteal
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable

.PHONY: demo test servers lint install test-install test-minimum test-slow docs study figures replay benchmark benchmark-costs benchmark-doubleml benchmark-large benchmark-remote

demo: .venv/.installed
	$(BIN)/d2ope demo

# Many tests start a process, which would otherwise compile the package again.
test: install
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest $(IN_PARALLEL)

# Schedules, clusters, kills, the UI and the longest checks. Needs chromium, and for S3 `make servers`.
test-slow: install
	$(BIN)/python -m pytest -m slow

# The manual as a site with search, in site/.
docs: install
	$(BIN)/mkdocs build

# Resumes from the saved runs. Delete benchmarks/coverage to start afresh, which takes about an hour and a half.
study: install
	$(BIN)/d2ope study benchmarks/coverage.toml --out benchmarks/coverage

# The other studies, each with its tables in benchmarks/results. TOPICS="planning" runs only that.
figures: install
	$(BIN)/python -m benchmarks $(TOPICS)

# Whether today's code still gives the saved answers of both. CELLS="drawn" replays only that.
replay: install
	$(BIN)/python -m benchmarks.replay $(CELLS)

# Beside the peers. About 15 minutes. Run nothing else meanwhile. CASES="diabetes" runs only that.
benchmark: install .venv-d3rlpy/.installed benchmark-doubleml
	$(BIN)/python -m benchmarks.speed $(CASES)

# Single decisions beside DoubleML, on a simulated log, or on one of yours:
# CSV="trial.csv --state age plan --action arm --arms control offer --reward spend"
benchmark-doubleml: install .venv-doubleml/.installed
	$(BIN)/python -m benchmarks.speed.single_decisions $(CSV)

# What more candidates, an outcome or a stored run cost. About 10 minutes.
benchmark-costs: install
	$(BIN)/python -m benchmarks.speed.costs $(CASES)

# Up to 100 million rows. The logs go into LOGS. CASES="1m 10m" runs only those.
benchmark-large: install
	$(BIN)/python -m benchmarks.speed.large $(LOGS) $(CASES)

# Five million rows from PostgreSQL and from S3, beside a local CSV file. About 5 minutes.
benchmark-remote: install servers
	PYTHONPATH=tests $(BIN)/python -m benchmarks.speed.remote

# PostgreSQL and an S3 server, which `make test` then starts on loopback. Needs micromamba.
servers: $(D2OPE_SERVERS)/bin/weed

$(D2OPE_SERVERS)/bin/weed:
	micromamba create --quiet --yes --prefix "$(abspath $(D2OPE_SERVERS))" --channel conda-forge postgresql seaweedfs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/.installed-dev

# Installs the last commit into two new environments, which takes some minutes.
test-install:
	PYTHON=$(PYTHON) bash .ci/test-install

# Builds an environment of its own, with the lowest versions that pyproject.toml accepts.
test-minimum:
	$(PYTHON) -m venv .venv-minimum
	$(PYTHON) .ci/lowest_versions.py > .venv-minimum/lowest.txt
	.venv-minimum/bin/python -m pip install --constraint .venv-minimum/lowest.txt --editable '.[$(EXTRAS)]'
	PYTHONDONTWRITEBYTECODE= .venv-minimum/bin/python -m pytest $(IN_PARALLEL)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$(EXTRAS)]'
	touch $@ .venv/.installed

.venv-doubleml/.installed:
	$(PYTHON) -m venv .venv-doubleml
	.venv-doubleml/bin/python -m pip install $$(grep '^lightgbm==' constraints.txt) DoubleML==0.11.4
	touch $@

.venv-d3rlpy/.installed:
	$(PYTHON) -m venv .venv-d3rlpy
	.venv-d3rlpy/bin/python -m pip install $$(grep '^torch==' constraints.txt) d3rlpy==2.8.1
	touch $@
