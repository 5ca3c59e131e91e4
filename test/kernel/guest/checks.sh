# shellcheck shell=bash disable=SC2034
# What every suite has. A suite defines `suite`, and may redefine `before_boot`.

A=aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa
B=bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb
C=cccccccc-cccc-4ccc-8ccc-cccccccccccc
D=dddddddd-dddd-4ddd-8ddd-dddddddddddd
E=eeeeeeee-eeee-4eee-8eee-eeeeeeeeeeee
LAB=0000:00:00.0
DEVICES=/sys/bus/mdev/devices

before_boot() { install_package; }

# Rebuilding the manual's index would take minutes under emulation.
package_tool() {
  rm -f /var/lib/man-db/auto-update
  "$@" >/tmp/dpkg.log 2>&1 || {
    cat /tmp/dpkg.log
    return 1
  }
}
install_package() { package_tool dpkg -i /job/ours.deb; }

# check DESCRIPTION COMMAND...
check() {
  local description=$1
  shift
  if "$@"; then echo "ok: $description"; else echo "FAILED: $description ($*)"; fi
}

# run COMMAND... shows a command with its output, and keeps its results in $status, $stdout and $stderr.
run() {
  echo "\$ $*"
  "$@" >/tmp/stdout 2>/tmp/stderr
  status=$?
  stdout=$(</tmp/stdout)
  stderr=$(</tmp/stderr)
  cat /tmp/stdout /tmp/stderr | sed 's/^/  /'
  ((status == 0)) || echo "  [exit status $status]"
  return $status
}

fails() {
  run "$@"
  ((status == 1))
}
prints() {
  local expected=$1
  shift
  run "$@" && [[ $stdout == "$expected" ]]
}
contains() { [[ $1 == *"$2"* ]]; }
not() { ! "$@"; }
running() { for uuid; do [[ -e $DEVICES/$uuid ]] || return; done; }

# within SECONDS COMMAND... waits for a command to succeed.
within() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.1
  done
}

# store UUID PARENT TYPE START [ATTRIBUTES] writes a definition, much faster than an emulated mdevctl would.
store() {
  mkdir -p "/etc/mdevctl.d/$2"
  printf '{"mdev_type": "%s", "start": "%s", "attrs": [%s]}\n' "$3" "$4" "${5:-}" >"/etc/mdevctl.d/$2/$1"
}
