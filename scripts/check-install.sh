#!/bin/sh
# Install the committed code as a user would, from a wheel and then from a git URL, with the newest
# libraries that pyproject.toml allows. Each install runs the demo and every family in an empty
# folder, with no C compiler on the path.
#
#     sh scripts/check-install.sh [FOLDER]     # a folder that is given is kept, and reused
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
if [ $# -gt 0 ]; then
    mkdir -p "$1"
    work=$(cd "$1" && pwd)
else
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
fi
bin=$work/venv/bin
pip() { "$bin/python" -m pip --disable-pip-version-check "$@"; }

# The path holds the environment alone, and the caches start empty.
popzoo() {
    echo "popzoo $*"
    env -i PATH="$bin" HOME="$work/home" "$bin/popzoo" "$@" --quiet >> results.txt
}

use() {
    rm -rf "$work/empty" "$work/home"
    mkdir "$work/empty" "$work/home"
    cd "$work/empty"
    samples=$work/source/tests/samples
    bundled=$("$bin/python" -c 'import popzoo; print(popzoo.__path__[0])')/data/bundled
    case $bundled in "$work"/venv/*) ;; *) echo "Not the installed copy: $bundled" >&2 && exit 1 ;; esac

    popzoo demo
    popzoo fit pva "$bundled/wolves.csv" --method mle --save wolves.nc --format csv
    popzoo fit spatial "$samples/squares.csv" --trend constant --method mle --format csv \
        --grid x=-25:125:25 y=-25:125:25
    popzoo fit usher "$bundled/forest.csv" --bounds 10:50:10 --method mle --format csv
    popzoo fit occupancy "$bundled/ponds.csv" --method mle --report ponds.html
    popzoo forecast wolves.nc
    test -s wolves.png && test -s ponds.html
}

[ -x "$bin/python" ] || "${PYTHON:-$root/.venv/bin/python}" -m venv "$work/venv"
rm -rf "$work/source" "$work/dist"
git clone --quiet "$root" "$work/source"

echo "== From a wheel"
pip wheel --quiet --no-deps --wheel-dir "$work/dist" "$work/source"
pip uninstall --quiet --yes popzoo
pip install --quiet "$work"/dist/popzoo-*.whl
use

echo "== From a git URL"
pip uninstall --quiet --yes popzoo
pip install --quiet "git+file://$work/source"
use

echo "== Versions that are not those of constraints.txt"
pip list --format freeze --exclude popzoo --exclude pip | grep -Fvix -f "$root/constraints.txt" || echo None.
