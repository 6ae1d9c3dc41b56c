name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tests:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
          fetch-depth: 0 # some tests build the last release from the history

      # The container has no modules for the runner's kernel, so it cannot load them.
      - name: Load the kernel modules that the tests use
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq "linux-modules-extra-$(uname -r)"
          sudo modprobe -a loop xfs btrfs vfat fuse veth

      # The tests need Debian 12 for its packages and guest kernels. They also need root with the runner's /dev, for
      # loop devices, mounts and eBPF, and a /var/tmp on a real file system, for O_DIRECT and immutable files.
      - name: Run the tests
        run: |
          sudo mkdir -m 1777 /mnt/tests
          docker run --rm --init --privileged \
            --volume /dev:/dev \
            --volume /mnt/tests:/var/tmp \
            --volume "$PWD:/nsclone" \
            debian:12 /nsclone/.ci/run
