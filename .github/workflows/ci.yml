name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    container:
      image: node:20-bookworm
      # Docker's default seccomp profile refuses io_uring, which the suite tests.
      options: --init --security-opt seccomp=unconfined --shm-size 1g
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
          # Tests build earlier releases from the history.
          fetch-depth: 0
      - run: git config --global --add safe.directory "$PWD"
      - run: bash .ci/run
