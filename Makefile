# Every target sets up what it needs: uv, a Python 3.12 environment and the package.
UV := $(shell command -v uv || echo .tools/bin/uv)
BIN := .venv/bin
READY := .venv/ready
LAYERS := data filters models inference analysis

.PHONY: install demo test test-long test-oldest test-browser check coverage docs wheel installs calibrate notebooks bench clean

install: $(READY)

demo: $(READY) demo/data/places.geojson
	$(BIN)/spillover fit demo/data/panel.csv --network demo/data/edges.csv --places demo/data/places.geojson \
		--transform log-diff --preset adjusted --method filter --seed 1 --out demo/income $(OPTIONS)
	$(BIN)/spillover forecast demo/income --horizon 5 --scale original

test: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal $(OPTIONS)

test-long: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m long $(OPTIONS)

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/pytest -n 2 --dist worksteal $(OPTIONS)

test-browser: $(READY) .venv/browser
	$(BIN)/pytest -m browser $(OPTIONS)

check: $(READY)
	@for layer in $(LAYERS); do test -L spillover/$$layer -a spillover/$$layer -ef $$layer || \
		{ echo "spillover/$$layer must be a symbolic link to ../$$layer, or mypy skips that layer."; exit 1; }; done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

coverage: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal --cov $(OPTIONS)

docs: $(READY) .venv/docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site

wheel: | $(UV)
	UV=$(UV) .ci/install wheel --method filter
	UV=$(UV) EXTRAS=geo .ci/install wheel --method filter

installs: | $(UV)
	for way in wheel sdist git; do UV=$(UV) .ci/install $$way || exit 1; done

calibrate: $(READY)
	$(BIN)/python -m benchmarks.calibration $(or $(OPTIONS),--jobs 2)

notebooks: $(READY)
	PATH=$(abspath $(BIN)):$$PATH jupyter execute --inplace --NbClientApp.log_level=WARN $(or $(OPTIONS),notebooks/*.ipynb)

bench: $(READY) .venv-extras/ready .venv-peers/ready .venv-scspill/ready
	$(BIN)/python -m benchmarks $(OPTIONS)

clean:
	rm -rf .venv .venv-oldest .venv-extras .venv-peers .venv-scspill .tools demo build dist *.egg-info

demo/data/places.geojson: | $(READY)
	$(BIN)/spillover example income --out demo/data --force

.tools/bin/uv:
	python3 -m pip install --quiet --target .tools uv

.venv/ready: pyproject.toml constraints.txt | $(UV)
	$(UV) venv --quiet --allow-existing .venv
	$(UV) pip install --quiet --python .venv --compile-bytecode -c constraints.txt -e ".[dev]"
	$(BIN)/python -m compileall -q $(LAYERS) spillover
	touch $@

.venv/browser .venv/docs: .venv/%: .venv/ready
	$(UV) pip install --quiet --python .venv -c constraints.txt -e ".[$*]"
	touch $@

# Each dependency at its lower bound. Beside them go statsforecast, which needs a pandas before 3, and pymc-extras,
# which needs a PyMC before 6.4.
.venv-oldest/ready: pyproject.toml | $(UV)
	$(UV) venv --quiet --clear .venv-oldest
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' $< | sed -E 's/^"|\[.*\]//g; s/>=/==/' > .venv-oldest/bounds.txt
	$(UV) pip install --quiet --python .venv-oldest -c .venv-oldest/bounds.txt -e ".[dev]" statsforecast==2.1.1 pymc-extras==0.15.1
	touch $@

# These peers have environments of their own, so that their bounds do not become ours.
.venv-extras/ready .venv-scspill/ready: .venv-%/ready: benchmarks/%-requirements.txt | $(UV)
	$(UV) venv --quiet --allow-existing .venv-$*
	$(UV) pip install --quiet --python .venv-$* --compile-bytecode -r $<
	touch $@

# Chronos-2 needs other versions of NumPy and pandas.
.venv-peers/ready: benchmarks/peers-requirements.txt
	python3 -m venv .venv-peers
	.venv-peers/bin/pip install --quiet -r $<
	touch $@
