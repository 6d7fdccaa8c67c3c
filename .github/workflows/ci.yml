# Every job calls .ci/run, so that a failure here can be repeated on any computer.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    name: ${{ matrix.job }} (${{ matrix.os }}, Python ${{ matrix.python }})
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { job: all, os: ubuntu-latest, python: "3.13" }
          - { job: all, os: macos-latest, python: "3.13" }
          - { job: all, os: windows-latest, python: "3.13" }
          - { job: oldest, os: ubuntu-latest, python: "3.11" }
          - { job: coverage, os: ubuntu-latest, python: "3.13" }
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: pyproject.toml
      - uses: actions/setup-node@v5
        with:
          node-version: 22
      - run: bash .ci/run ${{ matrix.job }}
        shell: bash
      - if: matrix.job == 'coverage'
        run: .venv/bin/coverage report --format=markdown >> "$GITHUB_STEP_SUMMARY"
      - if: matrix.job == 'coverage'
        uses: actions/upload-artifact@v6
        with:
          name: coverage
          path: htmlcov
