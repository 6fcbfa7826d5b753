# Lint and tests for each pull request. The tests that need other people's data files skip here.
name: Tests

on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

concurrency:
  group: tests-${{ github.ref }}
  cancel-in-progress: true

jobs:
  lint:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make lint

  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - run: git config --global core.autocrlf false  # some tests read their files byte by byte
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install "pip>=25.1"
      # --vsenv makes meson use MSVC on Windows, and does nothing elsewhere.
      - run: python -m pip install -Csetup-args=--vsenv .
      - run: python -m pip install --group test
      # The source folder has no compiled kernels, and would hide the installed package.
      - run: rm -r varma
      - run: python -m pytest -n auto --dist worksteal
