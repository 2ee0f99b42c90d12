# `make demo` and `make test` set everything up on first use, in the folder VENV.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test test-lowest lint sample-data benchmarks calibration paper reference clean

demo: $(VENV)/.installed
	$(BIN)/wuc demo wuc-demo

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

test-lowest: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[dev,cluster]' 'pip>=24'
	.venv-lowest/bin/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

sample-data: $(VENV)/.installed
	rm -rf sample_data/sub-*
	cd sample_data && mkdir -p models \
	&& $(BIN)/wuc model conditions.tsv --categories animacy kind > models/category.tsv \
	&& $(BIN)/wuc model conditions.tsv --categories animacy > models/animacy.tsv \
	&& $(BIN)/wuc model conditions.tsv --features --columns size > models/size.tsv \
	&& $(BIN)/wuc simulate --model models/category.tsv --subjects 6 --runs 5 --voxels 100 \
		--time-points 40 --signal 0.8 --spatial-kernel 1.5 --seed 1 -o .

benchmarks: $(VENV)/.installed-dev
	set -e; for name in regions designs searchlight ratios surface glm power group study checks; do $(BIN)/python -m benchmarks.$$name; done

calibration: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.calibration

# PAPER_MODELS is the folder with the paper's Model_*.mat files; see docs/paper.md.
paper: $(VENV)/.installed
	$(BIN)/python -m benchmarks.paper $(if $(PAPER_MODELS),--models $(PAPER_MODELS)) -o docs/paper

reference: $(VENV)/.installed
	$(BIN)/python docs/command_reference.py > docs/commands.md

clean:
	rm -rf $(VENV) .venv-lowest wuc-demo dist

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev,cluster]'
	touch $@ $(VENV)/.installed
