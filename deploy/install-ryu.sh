#!/bin/sh
# Installs Ryu 4.34 beside Chainloom, for `chainloom serve --framework ryu`.
# Usage: deploy/install-ryu.sh [PYTHON]    (the interpreter that runs Chainloom; default .venv's)
set -eu
python=${1:-$(dirname "$0")/../.venv/bin/python}

if "$python" -c 'import eventlet, ryu, sys; sys.exit(ryu.version != "4.34")' 2>/dev/null; then
    exit 0
fi

# Ryu's setup.py needs a setuptools from before 66, which in turn needs Python 3.11. Only the
# build does, so it gets a directory of its own and the environment keeps its setuptools.
if ! "$python" -c 'import sys; sys.exit(sys.version_info >= (3, 12))'; then
    echo "Ryu 4.34 builds only on Python 3.11 or older; os-ken, the default, has no such limit." >&2
    exit 1
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$python" -m venv "$work/builder"
"$work/builder/bin/pip" install --quiet 'setuptools<66' wheel pbr
"$work/builder/bin/pip" wheel --quiet --no-build-isolation --no-deps --wheel-dir "$work" ryu==4.34
"$python" -m pip install --quiet "$work"/ryu-4.34-*.whl
