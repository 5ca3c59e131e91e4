# shellcheck shell=bash disable=SC2034,SC2154
# What the suites with libvirt 11 and real VMs share.

HOOK=/etc/libvirt/hooks/qemu.d/mdevctl

install_hook() { install -D /usr/lib/mdevctl/libvirt-hook $HOOK; }
virt() { virsh -q -c qemu:///system "$@"; }

# define_vm NAME [DEVICES]. Debian's kernel cannot track the pages that a vGPU writes to, so QEMU is told to migrate it
# all the same. Little memory and a small cache of translated code make it start sooner.
define_vm() {
  cat >"$1.xml" <<XML
<domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
  <name>$1</name>
  <memory unit='MiB'>32</memory>
  <os><type machine='pc'>hvm</type></os>
  <features><tcg><tb-cache unit='MiB'>8</tb-cache></tcg></features>
  <devices><controller type='usb' model='none'/><memballoon model='none'/>${2:-}</devices>
  <qemu:commandline>
    <qemu:arg value='-global'/><qemu:arg value='vfio-pci.enable-migration=on'/>
    <qemu:arg value='-global'/><qemu:arg value='vfio-pci.x-no-mmap=on'/>
  </qemu:commandline>
</domain>
XML
  virt define "$1.xml"
}
mdev_element() { echo "<hostdev mode='subsystem' type='mdev' model='vfio-pci'><source><address uuid='$1'/></source></hostdev>"; }

# All of such a VM's memory always counts as dirty, so a save or a migration ends only if it may pause for long.
allow_pause() { virt migrate-setmaxdowntime "$1" 600000; }

# The driver's own account of its vGPUs, as "GPU TYPE held" or "GPU TYPE idle", with commas between them.
in_use() { awk '$1 == "vgpu" { print $2, $4, $6 ? "held" : "idle" }' /proc/gpulab-state | sort | paste -sd ,; }
has_vgpus() { [[ $(in_use) == "$1" ]] || { echo "The driver has: $(in_use)" && false; }; }

# function_of NAME prints the function that a VM's QEMU was given.
function_of() { tr '\0' '\n' <"/proc/$(<"/run/libvirt/qemu/$1.pid")/cmdline" | grep -oP '"host":"\K[^"]+'; }
runs_on() { [[ $(function_of "$2") == "${1%:*}":* ]]; }

# cure WORDS [ARGUMENT...] runs doctor's fix for the finding that has these words, and looks for the finding again.
cure() {
  local fix
  fix=$(fix_for "$@")
  check "doctor has a fix for: $1" test -n "$fix"
  check '... which runs as printed' run sh -c "$fix"
  run mdevctl doctor "${@:2}"
  check '... and mends it' not grep -q "$1" <<<"$stdout"
}
