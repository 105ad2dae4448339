PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# As an installed package would be, even where Python is told to write no bytecode: many processes import it.
COMPILE := $(BIN)/python -m compileall -q tutela

.PHONY: demo watch test test-system test-cluster test-pykka test-slow-paths test-3.14 test-lowest test-races chaos lint reference bench

demo: .venv/.base  ## FOLDER=path analyses another folder
	$(BIN)/python examples/code_survey/demo.py $(if $(FOLDER),"$(FOLDER)")

watch: .venv/.web  ## ARGS="--port 9000" go to tutela serve
	$(BIN)/tutela serve examples/watch/shop.py $(ARGS)

test: .venv/.dev
	@$(COMPILE)
	$(BIN)/python -m pytest -q -rs -n 3

test-system: .venv/.dev  ## the slow tests: failovers, partitions, many processes
	@$(COMPILE)
	$(BIN)/python -m pytest -q -rs -n 3 -m system

test-cluster: .venv/.dev  ## starts three Ray nodes, confined to loopback
	$(BIN)/python -m pytest -q tests/cluster

test-slow-paths: .venv/.dev  ## with every shortcut off, so that the general routes are tested too
	@$(COMPILE)
	TUTELA_FAST_PATHS=0 $(BIN)/python -m pytest -q -n 3 -k "not sqlite and not postgres" \
		tests/actors tests/exec tests/agents tests/workflows --ignore tests/workflows/test_kills.py \
		--ignore tests/workflows/test_recovery.py --ignore tests/workflows/test_model.py

test-pykka: .venv/.dev  ## fetches pykka's source package, and runs its tests on Tutela's actors
	$(BIN)/python -m scripts.pykka_suite

# These two run the core tests in environments of their own. TESTS="PATH..." runs others.
TESTS ?= tests/core tests/actors tests/schedules $(wildcard tests/exec/test_*.py) tests/agents/test_turns.py \
	tests/process/test_by_value.py tests/process/test_pickling.py tests/cli/test_mistakes.py tests/web/test_signals.py
CORE_PACKAGES := -e ".[otel,postgres,web]" cloudevents httpx hypothesis numpy pytest pytest-timeout pytest-xdist
CORE_TESTS = -m compileall -q tutela && $(<D)/bin/python -m pytest -q -n 3 -k "not postgres" $(TESTS)

test-3.14: .venv/3.14/.ready  ## uses python3.14, or else gets it from conda-forge with micromamba
	$(<D)/bin/python $(CORE_TESTS)
	$(<D)/bin/python -m pytest -q -n 3 -m "system or not system" tests/django  # with Django 6

test-lowest: .venv/lowest/.ready  ## with the lowest version of each dependency that pyproject.toml allows
	$(<D)/bin/python $(CORE_TESTS)

RACES := tests/actors tests/supervision tests/agents tests/test_instance.py tests/exec/test_tasks.py \
	tests/exec/pool/test_queueing.py tests/durable/test_activation.py tests/workflows/test_handle.py \
	tests/workflows/definitions/test_waits.py
test-races: .venv/.dev  ## ROUNDS=30 of the concurrency tests, on more processes than cores
	for round in $$(seq $(or $(ROUNDS),30)); do \
		$(BIN)/python -m pytest -q -n 4 --switch-interval 1e-6 -k "not postgres" $(RACES) || exit; done

chaos: .venv/.dev  ## ARGS="--seed 7 --faults 2400" go to the runner
	@$(COMPILE)
	$(BIN)/python -m chaos $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --exclude '*.md' .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: .venv/.dev  ## rebuilds docs/reference.md from the docstrings
	$(BIN)/python -m scripts.generate_reference

bench: .venv/.bench  ## ARGS="--json" or ARGS="tell ring" go to the runner
	@$(COMPILE)
	@$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/3.14/.ready: pyproject.toml constraints.txt
	rm -rf $(@D)
	if python3.14 -V >/dev/null 2>&1; then python3.14 -m venv $(@D); \
		else micromamba create -qy -p $(CURDIR)/$(@D) -c conda-forge python=3.14 pip; fi
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt $(CORE_PACKAGES) django
	@touch $@

.venv/lowest/.ready: pyproject.toml scripts/lowest_versions.py
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) scripts/lowest_versions.py > $(@D)/lowest.txt
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c $(@D)/lowest.txt $(CORE_PACKAGES)
	@touch $@

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

.venv/.dev .venv/.bench .venv/.web: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[$*]"
	@touch $@ .venv/.base
