# Every target sets up what it needs: uv, a Python 3.12 environment and the package.
UV := $(shell command -v uv || echo .tools/bin/uv)
BIN := .venv/bin
READY := .venv/ready .venv/kernels

.PHONY: install demo test test-long check wheel bench clean

install: $(READY)

demo: $(READY) demo/data/panel.csv
	$(BIN)/spillover fit demo/data/panel.csv --network demo/data/edges.csv --transform log-diff \
		--evolution mean-reverting --seed 1 --out demo/income $(OPTIONS)
	$(BIN)/spillover forecast demo/income --horizon 5 --scale original

test: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal $(OPTIONS)

test-long: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m long $(OPTIONS)

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The wheel is built from the sdist, installed in a new environment, and run outside the checkout.
wheel: | $(UV)
	rm -rf dist && $(UV) build --quiet
	scratch=$$(mktemp -d) && trap 'rm -rf $$scratch' EXIT && $(UV) venv --quiet $$scratch/env \
		&& $(UV) pip install --quiet --python $$scratch/env -c constraints.txt dist/*.whl && cd $$scratch \
		&& env/bin/spillover example income --out data \
		&& env/bin/spillover fit data/panel.csv --network data/edges.csv --transform log-diff --method filter --quiet \
		&& test -s run/report.html

bench: $(READY) .venv-extras/ready
	$(BIN)/python -m benchmarks $(OPTIONS)

clean:
	rm -rf .venv .venv-extras .tools demo build dist *.egg-info

demo/data/panel.csv: | $(READY)
	$(BIN)/spillover example income --out demo/data

.tools/bin/uv:
	python3 -m pip install --quiet --target .tools uv

.venv/ready: pyproject.toml constraints.txt | $(UV)
	$(UV) venv --quiet --allow-existing .venv
	$(UV) pip install --quiet --python .venv --compile-bytecode -c constraints.txt -e ".[dev]"
	$(BIN)/python -m compileall -q data filters models inference analysis spillover
	touch $@

# numba does not notice when a function that a cached kernel calls has changed in another file.
.venv/kernels: $(wildcard filters/*.py filters/*/*.py) | .venv/ready
	find filters -name '*.nb[ic]' -delete
	touch $@

# pymc-extras pins an older PyMC, so that baseline has an environment of its own.
.venv-extras/ready: benchmarks/extras-requirements.txt | $(UV)
	$(UV) venv --quiet --allow-existing .venv-extras
	$(UV) pip install --quiet --python .venv-extras --compile-bytecode -r $<
	touch $@
