# shellcheck shell=bash disable=SC2034,SC2154
# Two debian13-gpu, host1 and host2, with a link to each other and to nothing else. Both run the suite's `before_boot`.
# Then host1 runs `suite`, and host2 what that asks of it: see guest/pair-checks.sh. They boot once.

# shellcheck source=test/kernel/guests/debian13-gpu.sh
source "$here/guests/debian13-gpu.sh"
ALONE=true

# boot_linked NUMBER. libvirt refuses to migrate between hosts that have the same UUID.
boot_linked() {
  HARDWARE+=(-netdev "dgram,id=link,local.type=unix,local.path=$link/$1,remote.type=unix,remote.path=$link/$((3 - $1))"
    -device "virtio-net-pci,netdev=link,mac=52:54:00:00:00:0$1,romfile=" -uuid "0000000$1-1111-4222-8333-444455556666")
  KERNEL_ARGUMENTS+=" net.ifnames=0 systemd.hostname=host$1"
  echo "$1" >"$job/host"
  boot_host
}

# host2's job is a directory in host1's.
boot() {
  local first second
  # A socket's path must be short.
  link=$(mktemp -d /tmp/link.XXXXXX)
  cp -r "$job" "$link/host2" && mv "$link/host2" "$job/"
  boot_linked 1 2>>"$link/errors" &
  first=$!
  job=$job/host2 boot_linked 2 2>>"$link/errors" &
  second=$!
  # Neither is of use without the other.
  trap : TERM
  wait -n || true
  kill $first $second 2>/dev/null || true
  wait
  tail -n 8 "$job"/host2/{log,console} "$link/errors" >>"$job/console"
  rm -r "$link"
}
