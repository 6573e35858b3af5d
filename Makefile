PYTHON ?= python3
BIN := .venv/bin
PYTEST_FLAGS := -q -n 2 --dist worksteal
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test test-latest lint dev

demo: .venv/.base
	$(BIN)/torchabc bench --functions sphere,rosenbrock,rastrigin,ackley --algorithms abc,msabc --out $(DEMO)/bench
	$(BIN)/torchabc plan --out $(DEMO)/plan
	@echo
	@echo "Both sets of curves: $(BIN)/tensorboard --logdir $(DEMO)"

test: .venv/.extra-test
	$(BIN)/pytest $(PYTEST_FLAGS)

# The newest torch, which a plain `pip install` takes. With its CUDA libraries it needs about 6 GB.
test-latest:
	$(PYTHON) -m venv .venv-latest
	.venv-latest/bin/pip install --quiet --upgrade torch numba -e '.[test]'
	.venv-latest/bin/pytest $(PYTEST_FLAGS)

lint: .venv/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

dev: .venv/.extra-dev

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.extra-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[$*]'
	touch $@ .venv/.base
