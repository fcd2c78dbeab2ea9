# Each target sets up .venv first, so it works on a fresh machine with Python 3.11 to 3.14.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n auto --dist worksteal

run: $(VENV)/.has-ffgc
	$(BIN)/ffgc compile models/nile.ffg --run

test: $(VENV)/.has-dev
	$(PYTEST)

test-slow: $(VENV)/.has-dev
	$(PYTEST) -m slow

test-peers: peers
	$(PYTEST) -m slow --no-skips tests/benchmarks tests/spiking/portable/test_simulators.py \
		tests/spiking/portable/hardware/test_loihi.py

peers: $(VENV)/.has-dev $(VENV)/.has-benchmark $(VENV)/.has-norse

accept: $(VENV)/.has-dev
	$(PYTEST) --accept -k golden

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict ffgc

weights: $(VENV)/.has-ffgc
	$(BIN)/ffgc train -o ffgc/spiking/stdp/weights.json --no-plot

paper: $(VENV)/.has-ffgc
	$(BIN)/python -m examples.paper

pictures: $(VENV)/.has-dev
	$(PYTEST) -m slow --no-skips --accept tests/test_docs.py -k follow

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-ffgc: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-norse: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable '.[simulators]'
	$(BIN)/pip install --quiet --no-deps norse==1.1.0
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

.PHONY: run test test-slow test-peers peers accept lint weights paper pictures benchmark
