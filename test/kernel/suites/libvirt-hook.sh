# shellcheck shell=bash disable=SC2034,SC2154
# guest: debian13-gpu
# seconds: 2000
# The hook, a user's own domains and doctor's fixes for both, under libvirt 11 and AppArmor, with real VMs.

L40S=0000:01:00.0 STORED=0000:01:00.1
PCI=/sys/bus/pci/devices
# shellcheck source=/dev/null
source /job/gpu-checks.sh && source /job/vm-checks.sh

before_boot() {
  install_package
  store "$A" mtty mtty-1 manual
}

definition_of() { virt dumpxml --inactive --security-info "$1"; }

# virsh would take the name 101 for an id, and -x for an option.
users_domains() {
  local original asking
  check 'a pool with one stored vGPU' run mdevctl gpu set -p $L40S 24Q=1
  define_vm 101 "<graphics type='vnc' passwd='secret'><listen type='none'/></graphics>
    <disk type='file'><source file='/nonexistent'/><target dev='hda'/></disk>"
  original=$(definition_of 101)
  check 'vm set takes a name that is a number' run mdevctl vm set 101 24Q
  check '... and warns that the hook is missing' contains "$stderr" "$HOOK"
  asking=$(definition_of 101)
  check '... and keeps the password' contains "$asking" "passwd='secret'"
  check 'a second run changes nothing' prints '' mdevctl vm set 101 24Q
  cure 'hook is not installed'

  # Someone has its default function, so vm start must store another before it tries.
  echo 1155 >$PCI/0000:01:00.2/nvidia/current_vgpu_type && echo 0 >$PCI/$STORED/nvidia/current_vgpu_type
  check 'a second pool' run mdevctl gpu set -p 0000:02:00.0
  check 'vm start fails for a disk that is missing' fails mdevctl vm start 101
  check "... with libvirt's reason" contains "$stderr" /nonexistent
  check '... puts the definition back' diff <(echo "$asking") <(definition_of 101)
  check '... and leaves no vGPU of its own' has_vgpus "$L40S 1155 idle"
  echo 0 >$PCI/0000:01:00.2/nvidia/current_vgpu_type

  virt domrename 101 -- -x
  check 'vm clear takes a name that begins with a hyphen' run mdevctl vm clear -- -x
  virt domrename --domain=-x 101
  check '... and leaves the domain as it first was' diff <(echo "$original") <(definition_of 101)
}

doctors_fixes() {
  define_vm cad "$(mdevctl gpu hostdev $STORED | sed "s/managed='no'/managed='yes'/")"
  cure "managed='yes'" --vm cad
  ln -sf /usr/lib/mdevctl/libvirt-hook "$HOOK"
  check 'AppArmor refuses a hook that is a link' fails virt start cad --paused
  check '... by the path that it leads to' within 60 denied /usr/lib/mdevctl/libvirt-hook
  cure 'hook is a link' --vm cad
  check 'after both fixes, the VM starts' run virt start cad --paused
  check '... with the stored vGPU, which the hook has started' has_vgpus "$L40S 1155 held"
  virt destroy cad
}

mediated_devices() {
  define_vm first "$(mdev_element "$A")" && define_vm second "$(mdev_element "$A")"
  check "status reads libvirt's own files" run mdevctl status
  check '... and names both VMs' grep -q "^$A .* stopped .* first, second" <<<"$stdout"
  virt autostart first && virt autostart second
  cure 'start at boot'

  check 'a VM starts though its device is stopped' run virt start first --paused
  check '... as the hook has started that' running "$A"
  check 'a second VM cannot have the device' fails virt start second --paused
  check '... and leaves it to the first' grep -q "^$A .* running  first (pid" <(mdevctl status)
  check 'the first VM stops' run virt destroy first
  check '... and its device after it' within 60 not running "$A"

  # shellcheck disable=SC2016 # The script expands it.
  printf '#!/bin/sh\n[ "$4/$6" != pre/start ] || { echo "no licence is free" >&2; exit 1; }\n' |
    install /dev/stdin /usr/lib/mdevctl/scripts.d/callouts/veto
  check "a script's veto fails the VM" fails virt start second --paused
  check '... and reaches virsh as the reason' contains "$stderr" 'no licence is free'
  rm /usr/lib/mdevctl/scripts.d/callouts/veto

  go_back && hash -r
  mdevctl start -u "$A"
  check "the copy does no harm under Debian's mdevctl" run virt start second --paused
  virt destroy second
}

suite() {
  modprobe -a mtty gpulab
  systemctl is-system-running --wait >/dev/null
  users_domains
  doctors_fixes
  mediated_devices
}
