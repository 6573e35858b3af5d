PYTHON ?= python3
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
PYTEST_FLAGS := -q -n 2 --dist worksteal
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

PLATFORMS := x86_64-manylinux_2_28 aarch64-manylinux_2_28 aarch64-apple-darwin x86_64-pc-windows-msvc
PYTHONS := 3.11 3.14

.PHONY: demo test test-latest lint resolve dev

demo: .venv/.base
	$(BIN)/torchabc bench --compile --out $(DEMO)/bench
	$(BIN)/torchabc plan three-gorges-2020 --out $(DEMO)/plan
	@echo
	@echo "Both sets of curves: $(BIN)/tensorboard --logdir $(DEMO)"

test: .venv/.extra-test
	$(BIN)/pytest $(PYTEST_FLAGS)

# The newest torch, which a plain `pip install` takes. With its CUDA libraries it needs about 6 GB.
test-latest:
	$(PYTHON) -m venv .venv-latest
	.venv-latest/$(SCRIPTS)/pip install --quiet --upgrade torch numba -e '.[test]'
	.venv-latest/$(SCRIPTS)/pytest $(PYTEST_FLAGS)

lint: .venv/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Whether all that `make` installs can be had as wheels from PyPI on each platform. uv looks at no
# installed package, so a local build of torch cannot hide a conflict. torch needs macOS 14.
resolve: .venv/.extra-lint
	@for platform in $(PLATFORMS); do for python in $(PYTHONS); do \
		echo "Resolving for $$platform with Python $$python"; \
		MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet pyproject.toml \
			--extra test --extra lint --constraints constraints.txt --only-binary :all: \
			--python-platform $$platform --python-version $$python > /dev/null || exit 1; \
	done; done

dev: .venv/.extra-dev

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.extra-%: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet -c constraints.txt -e '.[$*]'
	touch $@ .venv/.base
