# make_venv FOLDER VERSION: a new virtual environment, with that version of Python.
make_venv() {
    local python="python$2"
    if ! "$python" --version > /dev/null 2>&1; then
        if ! command -v micromamba > /dev/null; then
            echo "This needs $python on the PATH, or micromamba to fetch it." >&2
            return 1
        fi
        python="$PWD/.venv-python$2/bin/python"
        [ -x "$python" ] || micromamba create -y -q -p "$PWD/.venv-python$2" -c conda-forge "python=$2"
    fi
    "$python" -m venv --clear "$1"
}
