#!/usr/bin/env bash
# Install each kind of distribution away from the sources, and test it there.
# Usage: tools/test_dist.sh PYTHON, after `make dist`
set -euo pipefail
root=$PWD
away=$(mktemp -d)
trap 'rm -rf "$away"' EXIT
cp -r tests docs examples benchmarks README.md pyproject.toml "$away"
"$1" -m venv "$away/venv"
cd "$away"
install() { venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"; }
suite() { venv/bin/python -m pytest -q -n auto --maxprocesses 4 "$@"; }
wheel=$(echo "$root"/dist/*.whl)

install "${wheel}[test]"
for source in "git+file://$root" "$root"/dist/*.tar.gz "$wheel"; do
    install --force-reinstall --no-deps "$source"
    suite tests/test_manual.py -k README
done
suite

# The oldest versions that the metadata allows have wheels up to Python 3.12.
if venv/bin/python -c "import sys; sys.exit(sys.version_info >= (3, 13))"; then
    mapfile -t oldest < <(grep '^dependencies' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/')
    install "${oldest[@]}" "${wheel}[test]"
    suite
fi
