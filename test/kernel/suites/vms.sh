# shellcheck shell=bash disable=SC2034,SC2154
# guest: debian13-gpu
# needs: previous
# seconds: 3000
# Real VMs that ask for vGPUs, under libvirt 11 and AppArmor: from an upgrade, through sharing, to maintenance.

L40S=0000:01:00.0 OTHER=0000:02:00.0 A10=0000:03:00.0
SAVED=/var/lib/libvirt/qemu/save/desk-3
PCI=/sys/bus/pci/devices
# shellcheck source=/dev/null
source /job/gpu-checks.sh && source /job/vm-checks.sh

before_boot() {
  package_tool dpkg -i /job/previous.deb && install_hook
  store "$A" mtty mtty-1 manual
}

upgrading() {
  check 'the last release makes a pool' run mdevctl gpu set -p $L40S
  check '... and lends a vGPU' run mdevctl gpu take -t 24Q --owner batch
  define_vm serial "$(mdev_element "$A")"
  check "... and its hook starts a VM's device" run virt start serial --paused
  check 'this release upgrades it' install_package
  check 'status' run mdevctl status
  check '... knows whose the lease is' contains "$stdout" batch
  check '... and release' run mdevctl gpu release --owner batch
  check '... ends it' has_vgpus ''
  check 'the VM stops' run virt destroy serial
  check "... and its device after it, by the last release's note and hook" within 120 not running "$A"
}

sharing() {
  local name
  for name in desk-{1,2,3}; do
    define_vm "$name"
    check "$name asks for half an L40S" run mdevctl vm set "$name" L40S-24Q
  done
  check '... which takes no vGPU yet' has_vgpus ''
  check "virsh starts the first, with the last release's hook" run virt start desk-1 --paused
  cure 'hook is outdated'
  check 'virsh starts the second, with the new hook' run virt start desk-2 --paused
  check '... and they fill the card' has_vgpus "$L40S 1155 held,$L40S 1155 held"
  check 'the third does not start' fails virt start desk-3 --paused
  check '... for want of room' contains "$stderr" room
  virt destroy desk-1
  check '... until the first has stopped' run virt start desk-3
  check '... and then the card is full again' has_vgpus "$L40S 1155 held,$L40S 1155 held"
}

other_card() {
  check 'a second card joins the pool' run mdevctl gpu set -p $OTHER
  check 'virsh cannot start the first VM on its full card' fails virt start desk-1 --paused
  check '... and is told of vm start' contains "$stderr" 'vm start'
  check 'vm start' run mdevctl vm start desk-1
  check '... finds room on the other' runs_on $OTHER desk-1

  allow_pause desk-3
  check 'a VM is saved' run virt save desk-3 $SAVED
  check '... and gives its vGPU back' within 120 has_vgpus "$L40S 1155 held,$OTHER 1155 held"
  check 'its room is taken' run mdevctl gpu set -p $L40S 24Q=1 --params a=1
  check 'it is restored' run virt restore $SAVED
  check '... onto the other card' runs_on $OTHER desk-3
  check '... and runs' prints running virt domstate desk-3
  virt destroy desk-1 && virt destroy desk-3
  check 'both give their vGPUs back' within 120 has_vgpus "$L40S 1155 held,$L40S 1155 idle"
}

functions() { cat $PCI/{$L40S,$OTHER,$A10}/sriov_numvfs | xargs; }

# desk-2 still runs on the first card, beside a stored vGPU.
maintenance() {
  local stored stopping
  check 'the A10 is divided' run mdevctl gpu set -p $A10 --mixed A10-8Q=1 A10-4Q=1
  before=$(everything | grep -v "^$PCI/$(function_of desk-2)/")

  check 'gpu stop fails under a VM' fails mdevctl gpu stop --all
  check '... names it' contains "$stderr" desk-2
  check '... and removes all that is idle' has_vgpus "$L40S 1155 held"
  check 'no VM starts on a stopped card' fails virt start desk-1 --paused
  check '... and virsh is told of gpu start' contains "$stderr" 'gpu start'

  mdevctl gpu stop --all --disable --wait 600 2>waiting &
  stopping=$!
  check 'gpu stop --wait waits for the VM' within 120 grep -q desk-2 waiting
  check '... which can stop meanwhile' run virt destroy desk-2
  check '... and then it ends' wait $stopping
  check '... with the functions off' prints '0 0 0' functions

  reload smi=550 && idle
  check 'the stop outlives the load of another branch of the driver' prints '0 0 0' functions
  check '... and no unit fails' prints '' systemctl list-units --failed --no-legend 'mdevctl*'
  check '... nor does wait' run mdevctl wait --timeout 0
  check 'gpu start' run mdevctl gpu start
  check '... brings back the same vGPUs, with the same ids' as_before
}

suite() {
  modprobe -a mtty gpulab
  systemctl is-system-running --wait >/dev/null
  upgrading
  sharing
  other_card
  maintenance
  check 'libvirt has been confined' prints 'libvirtd (enforce)' cat "/proc/$(pgrep -x libvirtd)/attr/current"
  check '... and AppArmor has denied nothing of ours' not denied '.*\(mdevctl\|nvidia\).*'
}
