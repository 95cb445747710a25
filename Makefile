PYTHON ?= python3
SYSTEM = slurm
PIP = -m pip install --quiet --constraint constraints.txt

.PHONY: demo test hosts lint docs versions clean

demo: .venv-demo/ready
	.venv-demo/bin/python examples/demo.py

# The tests start many processes, none of which should have to compile the source.
# One of the three that run them mostly waits, for Slurm or for workers.
test: .venv/ready
	.venv/bin/python -m compileall -q misspa_dask
	.venv/bin/python -m pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder $(ARGS)

# As root: a head and two nodes in network namespaces, under SYSTEM=slurm or SYSTEM=sge.
hosts: .venv/ready
	deploy/three-hosts.sh $(SYSTEM) .venv/bin/python -m pytest tests/hosts $(ARGS)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: .venv/ready
	.venv/bin/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/site

versions: .venv-uv/ready
	.venv-uv/bin/python .ci/versions.py $(ARGS)

.venv-uv/ready: constraints.txt
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/python $(PIP) uv
	touch $@

.venv-demo/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python $(PIP) --editable .
	touch $@

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python $(PIP) --editable '.[test,lint,docs]'
	touch $@

clean:
	rm -rf .venv .venv-* build dist
