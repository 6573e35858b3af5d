name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Lint, resolve and test
        run: .ci/run
        env:
          # torch and its CUDA libraries take about 6 GB, and a cached copy would not fit beside them.
          PIP_NO_CACHE_DIR: "1"
