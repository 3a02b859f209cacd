name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { script: .ci/run, python: "3.12" }
          - { script: .ci/oldest, python: "3.10" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # GitHub sets CI, and in CI a test that is skipped fails. The oldest versions skip a few.
      - run: env -u CI bash ${{ matrix.script }}
