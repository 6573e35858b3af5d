PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test lint dev

demo: .venv/.base
	$(BIN)/torchabc bench --functions sphere,rosenbrock,rastrigin,ackley --algorithms abc,msabc --out $(DEMO)/bench
	$(BIN)/torchabc hydro --out $(DEMO)/hydro
	@echo
	@echo "Both sets of curves: $(BIN)/tensorboard --logdir $(DEMO)"

test: .venv/.extra-test
	$(BIN)/pytest -q -n 2 --dist loadfile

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
