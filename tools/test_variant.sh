#!/usr/bin/env bash
# Build a copy of the package with extra checks, and run the suite on it.
# Usage: tools/test_variant.sh PYTHON checked|sanitized
set -euo pipefail
python=$1
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -c --exclude='*.so' rmq tests docs examples benchmarks README.md setup.py pyproject.toml | tar -x -C "$copy"
cd "$copy"
if [ "$2" = checked ]; then
    export RMQ_BOUNDS_CHECKS=1
else
    sanitize="-fsanitize=address,undefined -fno-sanitize-recover=all"
    export CC=gcc CFLAGS="$sanitize" LDFLAGS="$sanitize"
fi
"$python" -m pip install --quiet --no-deps --target site .
rm -r rmq
if [ "$2" = sanitized ]; then
    # Python itself is not instrumented, and does not free everything at exit.
    LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
    export LD_PRELOAD ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc
fi
export PYTHONPATH=$copy/site
"$python" -c "import rmq; assert rmq.__file__.startswith('$copy/site')"
"$python" -m pytest -q -n auto --maxprocesses 4
