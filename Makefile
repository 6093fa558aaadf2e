# Both targets set up .venv on first use. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: app test lint install

app: install
	$(BIN)/sbios app $(ARGS)

# Left to itself, xdist starts the files with the fewest tests last, and those are the slowest.
test: .venv/dev-installed
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "SBIOS needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	@echo "Compiling the samplers, once (about a minute)"
	$(BIN)/python -m compileall -q sbios_engine sbios_app
	$(BIN)/python -m sbios_engine.run.warm
	@touch $@

# Playwright's own Chromium is fetched only where the system has none. If that fails too, the browser tests skip.
.venv/dev-installed: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	-command -v chromium-headless-shell || command -v chromium || command -v chromium-browser || command -v google-chrome || $(BIN)/playwright install chromium
	@touch $@
