# shellcheck shell=bash
# Set-up shared by the scripts. Sourced; it leaves the working directory alone.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
BUILD=$ROOT/build/release
VENV=$(realpath -m "${HCOV_VENV:-$ROOT/build/venv}")
LISTS=$ROOT/scripts/packages

export HCOV_BIN=$BUILD/bin
# With relative paths in its keys, ccache serves every checkout on the machine.
export CCACHE_BASEDIR=$ROOT CCACHE_NOHASHDIR=1

fail() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}

# Prints the entries of scripts/packages/apt-$1.txt.
listed_packages() {
  sed 's/#.*//' "$LISTS/apt-$1.txt"
}

# Prints those of the named Debian packages that are not installed.
missing_packages() {
  comm -23 <(printf '%s\n' "$@" | sort -u) \
    <(dpkg-query --show --showformat='${db:Status-Status} ${Package}\n' "$@" 2>/dev/null |
      sed -n 's/^installed //p' | sort -u)
}

install_packages() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian; assuming that you have the equivalents of: $*" >&2
    return
  fi
  local missing apt=(env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300)
  mapfile -t missing < <(missing_packages "$@")
  ((${#missing[@]})) || return 0
  if ((EUID != 0)); then
    command -v sudo >/dev/null || fail "as root, run: apt-get install ${missing[*]}"
    apt=(sudo "${apt[@]}")
  fi
  echo "Installing ${missing[*]}" >&2
  # One unreachable source must not stop an installation that the others can serve.
  "${apt[@]}" update >&2 || true
  "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >&2
}

# install_listed_packages build|test
install_listed_packages() {
  # shellcheck disable=SC2046  # One argument per package.
  install_packages $(listed_packages "$1")
}

# Brings the virtual environment up to date with scripts/packages/pip-NAME.txt for each NAME.
install_python_packages() {
  if [[ ! -x $VENV/bin/pip ]]; then
    install_packages python3-venv
    /usr/bin/python3 -m venv "$VENV"
  fi
  local name
  for name; do
    cmp --silent "$LISTS/pip-$name.txt" "$VENV/pip-$name.txt" && continue
    echo "Installing the Python packages of scripts/packages/pip-$name.txt" >&2
    "$VENV/bin/pip" install --quiet --requirement "$LISTS/pip-$name.txt" >&2
    cp "$LISTS/pip-$name.txt" "$VENV/"
  done
}

# Makes the Python package in client/python importable where it lies.
use_python_client() {
  "$VENV/bin/python" "$ROOT/client/python/protos.py"
  export PYTHONPATH=$ROOT/client/python/src
}

# One compiler per core, as long as each has 1.5 GiB. CMAKE_BUILD_PARALLEL_LEVEL overrides it.
job_count() {
  local bytes limit jobs
  bytes=$(($(sed -n 's/^MemAvailable: *\([0-9]*\).*/\1/p' /proc/meminfo) * 1024))
  limit=$(cat /sys/fs/cgroup/memory.max 2>/dev/null || true)
  if [[ $limit =~ ^[0-9]+$ ]] && ((limit < bytes)); then bytes=$limit; fi
  jobs=$((bytes / (1536 * 1024 * 1024)))
  ((jobs <= $(nproc))) || jobs=$(nproc)
  echo "${CMAKE_BUILD_PARALLEL_LEVEL:-$((jobs > 0 ? jobs : 1))}"
}

# configure ON|OFF: sets up build/release with or without the tests, unless it already is.
configure() {
  if [[ ! -f $BUILD/build.ninja ]] ||
    ! grep -qx "HCOV_BUILD_TESTS:BOOL=$1" "$BUILD/CMakeCache.txt"; then
    cmake -S "$ROOT" --preset release --log-level=WARNING -DHCOV_BUILD_TESTS="$1" >/dev/null
  fi
}

build_targets() {
  cmake --build "$BUILD" --parallel "$(job_count)" --target "$@"
}
