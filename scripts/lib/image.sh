# shellcheck shell=bash
# Builds the image without a Docker engine or a registry. Sourced after common.sh.

# tests/deploy/container.py knows this folder too.
IMAGES=$ROOT/build/image

in_storage() {
  buildah --storage-driver vfs --root "$IMAGES/storage" --runroot "$IMAGES/run" "$@"
}

# debian_sources FORMAT [FILTER...]: a line for each of this machine's apt sources of Debian itself.
debian_sources() {
  apt-get indextargets --format "$@" 'Origin: Debian' 'Identifier: Packages' 'Component: main'
}

# bootstrap FOLDER LOG [OPTION...]: a minimal Debian 12.
# shellcheck disable=SC2016  # apt expands these.
bootstrap() {
  local mirror
  [[ -n $(debian_sources '$(REPO_URI)') ]] || apt-get -q update >&2 || true
  mirror=$(debian_sources '$(REPO_URI)' 'Codename: bookworm' | sed -n 1p)
  [[ -n $mirror ]] || fail "apt has no source of Debian 12"
  echo "Making a minimal Debian with debootstrap" >&2
  debootstrap --variant=minbase "${@:3}" bookworm "$1" "$mirror" >"$2" 2>&1 ||
    fail "debootstrap failed; see $2"
}

# make_base FILE: a tar of that.
# shellcheck disable=SC2016  # apt expands these.
make_base() {
  local tree=$1.tree
  rm -rf --one-file-system "$tree"
  mkdir -p "$tree"
  bootstrap "$tree" "$1.log"
  debian_sources 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' | sort -u >"$tree/etc/apt/sources.list"
  # Every source file includes glibc's headers, so with another version than ours ccache is no help.
  dpkg-query --show --showformat='Package: src:glibc\nPin: version ${Version}\nPin-Priority: 1001\n' \
    libc6-dev >"$tree/etc/apt/preferences.d/glibc"
  printf '%s\n' 'path-exclude /usr/share/doc/*' 'path-include /usr/share/doc/*/copyright' \
    'path-exclude /usr/share/locale/*' 'path-exclude /usr/share/man/*' force-unsafe-io \
    >"$tree/etc/dpkg/dpkg.cfg.d/slim"
  tar --create --file "$1.part" --directory "$tree" --one-file-system \
    --exclude='./dev/*' --exclude='./usr/share/locale/*' --exclude='./usr/share/man/man*/*' \
    --exclude='./var/cache/apt/*' --exclude='./var/lib/apt/lists/*' .
  rm -rf --one-file-system "$tree"
  mv "$1.part" "$1"
}

# Leaves localhost/hcov in the storage, compiled through this machine's ccache.
build_image() {
  local container name locale=()
  [[ -f $IMAGES/base.tar ]] || make_base "$IMAGES/base.tar"
  rm -rf --one-file-system "$IMAGES/storage" "$IMAGES/run"
  container=$(in_storage from scratch)
  in_storage add --quiet "$container" "$IMAGES/base.tar" /
  in_storage config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin "$container"
  in_storage commit --quiet --rm --format docker "$container" localhost/base >/dev/null

  for name in LANG LC_ALL LC_CTYPE LC_MESSAGES; do
    if [[ -v $name ]]; then locale+=(--build-arg "$name=${!name}"); fi
  done
  echo "Building the image; its log is $IMAGES/build.log" >&2
  # Only Docker's format has a health check.
  in_storage build --isolation chroot --format docker --pull-never --tag localhost/hcov \
    --build-arg BASE=localhost/base "${locale[@]}" \
    --volume "$(ccache --get-config cache_dir):/root/.cache/ccache" "$ROOT" \
    >"$IMAGES/build.log" 2>&1 || fail "the build failed:"$'\n'"$(tail -n 30 "$IMAGES/build.log")"
}
