name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    name: make ${{ matrix.targets }}
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { targets: lint docs notebooks, python: "3.11" }
          - { targets: test, python: "3.11" }
          - { targets: test-slow, python: "3.11" }
          - { targets: test-oldest, python: "3.12" }
          - { targets: test-colab, python: "3.13" }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # A test installs the package from a git URL of this checkout.
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: setup.cfg
      - run: make ${{ matrix.targets }}
