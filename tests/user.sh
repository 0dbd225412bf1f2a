# shellcheck shell=bash
# A user without root, in a directory of their own outside the checkout. Source it after scripts/lib.sh.

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work" || exit
mkdir -p home/.cargo
passed=0 become=() toolchain=$(rustc --print sysroot)
# shellcheck disable=SC2034 # for the tests
RAN='^MPI_Bcast +1 +4.0 MiB'

# Gives the directory to the user, with the compiler wherever root keeps it.
hand_over() {
  ((EUID == 0)) || return 0
  become=(setpriv --reuid nobody --regid nogroup --clear-groups)
  chown -R nobody:nogroup .
  if ! "${become[@]}" test -x "$toolchain/bin/cargo"; then
    mkdir rust
    cp -a "$toolchain"/{bin,lib} rust
    toolchain=$work/rust
  fi
}

# Optimising would only make the test slower.
user() {
  "${become[@]}" env -i HOME="$work/home" PATH="$toolchain/bin:/usr/bin:/bin" CARGO_PROFILE_RELEASE_OPT_LEVEL=0 \
    OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_btl_tcp_if_include=lo UCX_TLS=self,sm timeout -k 5 500 "$@" </dev/null
}

# Runs the words after $1, whose output must match $1.
expect() {
  local output
  if ! output=$(user "${@:2}" 2>&1) || ! grep -qE "$1" <<<"$output"; then
    die "no '$1' from: ${*:2}"$'\n'"$output"
  fi
  passed=$((passed + 1))
}
