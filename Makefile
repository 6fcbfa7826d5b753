# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
LINT := .venv-lint
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: demo test test-quick install lint docs pages bench studies clean

demo: $(VENV)/.installed
	$(VENV)/bin/varma demo

test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n auto --dist worksteal $(ARGS)

test-quick: $(VENV)/.test
	$(VENV)/bin/python -m pytest -n auto --dist worksteal -m "not slow" $(ARGS)

install: $(VENV)/.installed

lint: $(LINT)/.installed
	$(LINT)/bin/ruff check .
	$(LINT)/bin/ruff format --check .
	PATH=$(LINT)/bin cython-lint varma/_kernels/*.pyx varma/_kernels/*.pxd varma/_kernels/*.pxi
	$(LINT)/bin/mypy
	$(LINT)/bin/python -m tests.typed.check
	$(LINT)/bin/lint-imports

# The manual as a site, in site/.
docs: $(VENV)/.docs
	$(VENV)/bin/python -m sphinx -W --keep-going -q docs site

# Run the manual's code, and write its printed output and figures into docs/.
pages: $(VENV)/.test
	$(VENV)/bin/python -m tests.pages $(DATA) $(ARGS)

bench: $(VENV)/.bench
	$(VENV)/bin/python -m benchmarks $(FRED_MD) $(FRED_QD) $(ARGS)

studies: $(VENV)/.bench
	$(VENV)/bin/python -m benchmarks.studies $(FRED_MD) $(FRED_QD) $(ARGS)

# The kernel tests on 64-bit ARM Linux, emulated. .ci/aarch64 names the Debian packages it needs.
.PHONY: test-aarch64
test-aarch64: $(VENV)/.installed
	$(VENV)/bin/python -c "import varma"
	.ci/aarch64 build/$$($(VENV)/bin/python -c "import sys; print('cp%d%d' % sys.version_info[:2])") \
		build/aarch64 $(ARGS)

# The demo, and the tests of the kernels, files and command, on a Windows Python under Wine.
.PHONY: test-windows
test-windows: $(VENV)/.installed
	.ci/windows build/windows $(ARGS)

clean:
	rm -rf $(VENV) $(LINT) build dist site varma-demo.png

# An editable install: it compiles the kernels now, and again on import after they change.
$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install -q "pip>=25.1"
	$(VENV)/bin/python -m pip install -q --group build
	@echo "Compiling the kernels, which takes a minute or two."
	$(VENV)/bin/python -m pip install -q --no-build-isolation -e ".[plot]"
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.installed
	$(VENV)/bin/python -m pip install -q --group $*
	touch $@

# The linters read the source tree, which the editable install would hide from them.
$(LINT)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LINT)
	$(LINT)/bin/python -m pip install -q "pip>=25.1"
	$(LINT)/bin/python -m pip install -q --group lint
	touch $@
