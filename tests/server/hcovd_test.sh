#!/usr/bin/env bash
# Usage: hcovd_test.sh HCOVD. Checks the program's output, exit statuses and stop on SIGTERM.
set -euo pipefail
hcovd=$1

expect_status() {
  local expected=$1 status=0
  shift
  timeout 20 "$hcovd" "$@" || status=$?
  [[ $status == "$expected" ]] || {
    echo "hcovd $*: exit status $status, expected $expected" >&2
    exit 1
  }
}

expect_status 2 --no-such-flag
expect_status 2 --listen 127.0.0.1
expect_status 2 --listen 127.0.0.1:70000
expect_status 2 --listen 127.0.0.1:0 --memory lots
expect_status 2 --listen 127.0.0.1:0 --tls-cert "$0"
expect_status 2 --listen 127.0.0.1:0 --tokens "$0"
# Refused at start-up, before a socket is opened: no TLS, with and without authentication. The
# impossible store would stop, with status 1, a server that got past the refusal.
expect_status 1 --listen 127.0.0.1:0 --store /dev/null/store
expect_status 2 --listen 0.0.0.0:0 --store /dev/null/store
expect_status 2 --listen 0.0.0.0:0 --store /dev/null/store --tokens /dev/null

coproc server { exec "$hcovd" --listen 127.0.0.1:0; }
pid=$!
trap 'kill -KILL "$pid"' EXIT
read -r -t 20 line <&"${server[0]}"
[[ $line =~ ^listening\ on\ (127\.0\.0\.1:[1-9][0-9]*)$ ]] || {
  echo "unexpected first line: $line" >&2
  exit 1
}
expect_status 1 --listen "${BASH_REMATCH[1]}"

kill -TERM "$pid"
trap - EXIT
wait "$pid"
