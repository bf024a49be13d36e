name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests build past releases from the history.
          fetch-depth: 0
          persist-credentials: false
      - run: sudo CI=true scripts/test
