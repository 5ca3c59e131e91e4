# shellcheck shell=bash disable=SC2154
# guest: debian13
# seconds: 1800
# Measures in a guest what needs udev and libvirt, beside upstream 1.4.0. Run it with `test/kernel/run bench/guest.sh`.

before_boot() { :; }

many_parents() {
  store_many 256
  watch_processes modprobe mmany parents=256
  check 'every device is up' test "$(find "$DEVICES" -name '00000000-*' | wc -l)" = 256
  rmmod mmany && rm -r /etc/mdevctl.d/many* && udevadm settle -t 900
}

# libvirt lists in the background, so this waits until it has been silent for a while.
count_listings() {
  local count=-1
  while [[ $count != "$(grep -c '^list' /run/calls)" ]]; do
    count=$(grep -c '^list' /run/calls)
    sleep 12
  done
  echo "$1: $count listings"
  : >/run/calls
}

listings() {
  local program
  program=$(readlink -f /usr/bin/mdevctl)
  # shellcheck disable=SC2016 # The script expands it.
  printf '#!/bin/sh\necho "$*" >>/run/calls\nexec %s "$@"\n' "$program" | install /dev/stdin /usr/local/bin/mdevctl
  mkdir -p "/etc/mdevctl.d/$LAB" && : >/run/calls
  systemctl start libvirtd.socket && within 120 knows_parent && count_listings 'start-up' >/dev/null
  for round in 1 2; do
    describe "$A" $round
    nodedev define device.xml >/dev/null && count_listings nodedev-define
    nodedev start "$(name_of "$A")" >/dev/null && count_listings nodedev-start
    nodedev autostart "$(name_of "$A")" >/dev/null && count_listings nodedev-autostart
    nodedev destroy "$(name_of "$A")" >/dev/null && count_listings nodedev-destroy
    nodedev undefine "$(name_of "$A")" >/dev/null && count_listings nodedev-undefine
  done
  nodedev define device.xml && nodedev start "$(name_of "$A")"
  run nodedev destroy "$(name_of "$A")"
  count_listings 'define, start and destroy at once'
  "$program" stop -u "$A" 2>/dev/null
  "$program" undefine -u "$A"
  rm /usr/local/bin/mdevctl
}

measure() {
  echo "== $(mdevctl --version)"
  systemctl stop 'libvirtd*'
  many_parents
  listings
}

suite() {
  systemctl is-system-running --wait >/dev/null
  modprobe mlab
  echo '/usr/local/bin/mdevctl PUx,' >>/etc/apparmor.d/local/usr.sbin.libvirtd
  apparmor_parser -r /etc/apparmor.d/usr.sbin.libvirtd
  # Debian's rule calls a path that its package lacks.
  ln -s ../bin/mdevctl /usr/sbin/mdevctl
  measure
  rm /usr/sbin/mdevctl
  install_package
  measure
}
