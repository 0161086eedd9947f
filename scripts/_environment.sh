# Sourced by the scripts beside it, once they have set $root to the top of the checkout.

die() {
    echo "error: $*" >&2
    exit 1
}

is_new_enough() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

find_python() {
    local name
    if [[ -n ${PYTHON:-} ]]; then
        is_new_enough "$PYTHON" || die "PYTHON=$PYTHON is not Python 3.11 or later"
        echo "$PYTHON"
        return
    fi
    for name in python3 python3.{14,13,12,11} python; do
        if is_new_enough "$name"; then
            echo "$name"
            return
        fi
    done
    die "einkorn needs Python 3.11 or later; install it, or set PYTHON to its path"
}

make_venv() {
    local python
    python=$(find_python) || exit 1
    echo "Making $1" >&2
    "$python" -m venv --clear "$1" ||
        die "$python could not make a virtual environment (on Debian: apt install python3-venv)"
}

# Its programs name their interpreter by an absolute path, so a moved environment is no use.
is_usable() {
    is_new_enough "$1/bin/python" && grep -qsF "$1/bin/python" "$1/bin/pip"
}

# prepare_venv FOLDER REQUIREMENT: installs once, and again whenever pyproject.toml has changed.
prepare_venv() {
    local venv=$1 requirement=$2 installed=$1/installed-from.toml
    is_usable "$venv" || make_venv "$venv"
    cmp -s "$root/pyproject.toml" "$installed" && return
    echo "Installing einkorn and its dependencies in $venv" >&2
    (cd "$root" && "$venv/bin/pip" install --quiet --disable-pip-version-check -e "$requirement") >&2 ||
        die "pip could not install einkorn's dependencies"
    cp "$root/pyproject.toml" "$installed"
}
