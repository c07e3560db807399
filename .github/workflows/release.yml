# Builds and tests a prebuild on each platform, and packs them all into one tarball, which is left
# as the artifact `package` for `npm publish`.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  ci:
    uses: ./.github/workflows/ci.yml

  linux:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
        # The floors in docs/how-to/install.md were measured with Debian 12's compiler.
        image: [bookworm, alpine]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
      # Through `docker run`, because actions cannot run in an Alpine container on arm64. The tests
      # force each transport in turn, and Docker's default seccomp profile refuses io_uring.
      - name: Build and test
        run: >
          docker run --rm --init --security-opt seccomp=unconfined
          --volume "$PWD:/fleetws" --workdir /fleetws
          node:20-${{ matrix.image }} sh -ec '
          if command -v apk; then apk add --no-cache g++ linux-headers make openssl python3; fi;
          npm ci --ignore-scripts;
          npm run prebuild;
          npm run test:prebuild'
      - uses: actions/upload-artifact@v7
        with:
          name: prebuild-${{ matrix.runner }}-${{ matrix.image }}
          path: prebuilds

  desktop:
    strategy:
      fail-fast: false
      matrix:
        runner: [macos-15, macos-15-intel, windows-2022]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-node@v7
        with:
          node-version: 20
      - run: npm ci --ignore-scripts
      - run: npm run prebuild
      - run: npm run test:prebuild
      - uses: actions/upload-artifact@v7
        with:
          name: prebuild-${{ matrix.runner }}
          path: prebuilds

  pack:
    needs: [ci, linux, desktop]
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-node@v7
        with:
          node-version: 20
      - uses: actions/download-artifact@v8
        with:
          pattern: prebuild-*
          merge-multiple: true
          path: prebuilds
      - run: node scripts/check-prebuilds.js
      - run: npm ci --ignore-scripts
      # `npm publish` runs no script for a tarball, so its check is made here. Once that has passed,
      # packing finds nothing to compile or remove.
      - run: npm run prepublishOnly
      - run: npm pack
      - name: Check that all seven prebuilds were packed
        run: test "$(tar -tzf fleetws-*.tgz | grep -c '\.node$')" = 7
      - uses: actions/upload-artifact@v7
        with:
          name: package
          path: fleetws-*.tgz
