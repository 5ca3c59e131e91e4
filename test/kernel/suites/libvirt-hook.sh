# shellcheck shell=bash disable=SC2154
# guest: debian13
# seconds: 1500
# The hook for libvirt 11, under AppArmor and with real VMs.

before_boot() {
  install_package
  install -D /usr/lib/mdevctl/libvirt-hook /etc/libvirt/hooks/qemu.d/mdevctl
  store "$A" mtty mtty-1 manual
}

vm() { virsh -q -c qemu:///system "$@"; }
define_vm() {
  echo "<domain type='qemu'><name>$1</name><memory unit='MiB'>32</memory><os><type machine='pc'>hvm</type></os><devices>
    <hostdev mode='subsystem' type='mdev' model='vfio-pci'><source><address uuid='$A'/></source></hostdev>
    <memballoon model='none'/></devices></domain>" >"$1.xml"
  vm define "$1.xml"
}

suite() {
  modprobe mtty
  systemctl is-system-running --wait >/dev/null
  define_vm first && define_vm second
  run cat /etc/libvirt/qemu/first.xml
  check "status reads libvirt's own files" run mdevctl status
  check '... and names both VMs' contains "$stdout" 'stopped  -        first, second'

  check 'a VM starts though its device is stopped' run vm start first --paused
  check '... as the hook has started that' running "$A"
  check 'a second VM cannot have the device' fails vm start second --paused
  check '... and leaves it to the first' contains "$(mdevctl status)" 'running  first (pid'
  check 'the first VM stops' run vm destroy first
  check '... and its device after it' within 60 not running "$A"

  # shellcheck disable=SC2016 # The script expands it.
  printf '#!/bin/sh\n[ "$4/$6" != pre/start ] || { echo "no licence is free" >&2; exit 1; }\n' |
    install /dev/stdin /usr/lib/mdevctl/scripts.d/callouts/veto
  check "a script's veto fails the VM" fails vm start second --paused
  check '... and reaches virsh as the reason' contains "$stderr" 'no licence is free'
  rm /usr/lib/mdevctl/scripts.d/callouts/veto

  go_back && hash -r
  mdevctl start -u "$A"
  check "the copy does no harm under Debian's mdevctl" run vm start second --paused
  vm destroy second
}
