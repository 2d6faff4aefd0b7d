#!/bin/sh
# Create .venv with Python 3.12 or later. On 3.11, pip would quietly install an older PyMC.
set -eu

usable() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

# pyenv's shims follow .python-version; its versions folder serves when they are not on the path.
for python in "${PYTHON:-python3.12}" python3 python3.13 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
    if usable "$python"; then
        echo "Creating .venv with $("$python" --version). The first install takes a few minutes."
        "$python" -m venv .venv && exit 0
        rm -rf .venv
        echo "That Python cannot create environments. On Debian or Ubuntu, install python3-venv." >&2
        exit 1
    fi
done

echo "popzoo needs Python 3.12 or later, and none was found." >&2
echo "Install it (from python.org, or with 'pyenv install 3.12'), then run make again." >&2
echo "If it is installed elsewhere: make demo PYTHON=/path/to/python3.12" >&2
exit 1
