name: Tests

on:
  workflow_dispatch:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  quick:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    env:
      PYTHONUTF8: "1" # the sources and the manual hold mathematical signs
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # The peers in the extra "test" lack wheels for some of these. Their tests are skipped.
      - run: python -m pip install -e ".[examples,test-base]" chex
      # The install succeeds without the engine too, and its tests would then be skipped.
      - run: python .ci/installed.py engine
      - run: python -m pytest -n auto
