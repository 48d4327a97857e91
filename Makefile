PYTHON ?= python3
BIN := .venv/bin
RUN := PATH="$(CURDIR)/$(BIN):$$PATH"

.PHONY: demo test test-cluster lint docs benchmark hostile

demo: .venv/ready
	test -f demo/problem.toml || $(RUN) hedgetree init demo
	$(RUN) mpiexec -n 2 hedgetree solve demo/problem.toml --out demo/result

# The tests start hundreds of processes, and none should have to compile the source.
test: .venv/ready
	$(RUN) python -m compileall -q scenarios models drivers
	$(RUN) pytest -n 2 --dist loadgroup

# This needs Debian's slurm-wlm, munge and openmpi-bin. It starts a scheduler of its own on this machine.
test-cluster: .venv/ready
	$(RUN) pytest tests/cluster

# mypy cannot follow setuptools' package-dir, so it is shown the installed layout through links.
lint: .venv/ready
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	mkdir -p .typecheck/hedgetree
	for layer in scenarios models drivers; do ln -sfn ../../$$layer .typecheck/hedgetree/$$layer; done
	$(RUN) mypy -p hedgetree

# Any warning, such as a broken link or a malformed docstring, fails the build.
docs: .venv/ready
	$(RUN) sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "Open build/site/docs/index.html"

benchmark: .venv/ready
	$(RUN) python benchmarks/run.py $(ARGS)
	$(RUN) python benchmarks/long_horizons.py $(if $(BASELINE),--baseline $(BASELINE))
	$(RUN) python benchmarks/analysts.py $(if $(BASELINE),--baseline $(BASELINE))
	$(RUN) python benchmarks/many_ranks.py

hostile: .venv/ready
	$(RUN) python benchmarks/hostile_run.py $(ARGS)

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[mpich,dev]"
	touch $@
