# shellcheck shell=bash disable=SC2034,SC2154
# What the suites on the guests with GPUs share. Reloading the stand-in for NVIDIA's driver stands for a reboot. Each sets $PCI.

FAULTS=/sys/module/gpulab/parameters

# The units' limits are made for real processors. An emulated one on a busy machine can need longer for the same work.
lengthen_limits() {
  local units=/etc/systemd/system unit
  for unit in mdevctl-{gpu@,ready}.service; do
    mkdir "$units/$unit.d"
    { printf '[Service]\nTimeoutStartSec=600\nEnvironment=MDEVCTL_LOCK_TIMEOUT=500\nExecStart=\n' &&
      sed -n '/^ExecStart=/ { s/--wait 120/--wait 500/; s/ wait$/ wait --timeout 500/; p }' "/usr/lib/systemd/system/$unit"
    } >"$units/$unit.d/emulated.conf"
  done
}
before_boot() { install_package && lengthen_limits; }

# The vGPUs with their parameters, and the numbers of functions, as the kernel has them.
vgpus() {
  local file type
  for file in "$PCI"/*/nvidia/current_vgpu_type; do
    read -r type 2>/dev/null <"$file" && ((type != 0)) && echo "$file $type $(<"${file%/*}/vgpu_params")"
  done
  for file in "$DEVICES"/*; do [[ ! -e $file ]] || readlink -f "$file" "$file/mdev_type"; done
  cat "$PCI"/0000:0[1-4]:00.0/sriov_numvfs
}
# The driver's own account of the modes, and of which vGPU is on which instance. Ids of instances are left out.
modes() {
  awk '$1 == "gpu" { print $2, "mixed", $6, "mig", $7, $8 }
    $1 == "instance" { at[$2, $3] = $4 ":" $5; print $2, "instance", at[$2, $3], "compute", $7 }
    $1 == "vgpu" && $5 >= 0 { print $3, "on", at[$2, $5] }' /proc/gpulab-state | sort
}
driver_of() { basename "$(readlink "$PCI/$1/driver" || echo none)"; }
# fix_for WORDS [ARGUMENT...] prints doctor's command for the finding that has these words.
fix_for() { mdevctl doctor "${@:2}" 2>&1 | sed -n "/$1/,\$ s/^ *fix: //p" | head -n 1; }
calls() { grep -c "^$1" /proc/gpulab || true; }
fault() { for setting; do echo "${setting#*=}" >"$FAULTS/${setting%=*}"; done; }
everything() { vgpus && modes && find /etc/mdevctl{,.d} -type f -exec sha256sum {} + | sort; }
as_before() { diff <(echo "$before") <(everything); }
is_busy() { systemctl -q is-active 'mdevctl-gpu@*' 'mdevctl-autostart@*' || [[ -n $(systemctl list-jobs --no-legend) ]]; }
# Asking systemd too often would take the emulated processor from the units.
is_idle() { sleep 2 && ! is_busy; }
idle() { udevadm settle && within 600 is_idle; }
journal() { journalctl --sync && journalctl -q -o cat --cursor-file=/tmp/cursor | grep -v ^pci; }
reload() { rmmod gpulab && udevadm settle && journal >/dev/null && modprobe gpulab "$@"; }

# start_vm NAME ARGUMENT... starts a real QEMU, and sets $vm.
start_vm() {
  qemu-system-x86_64 -name "guest=$1,debug-threads=on" -S -m 32 -nodefaults -display none -accel tcg,tb-size=8 \
    -daemonize -pidfile /tmp/vm.pid "${@:2}" && vm=$(</tmp/vm.pid)
}
stop_vm() { kill "$vm" && within 30 test ! -d "/proc/$vm"; }

came_back() { as_before || ! journalctl -q -o short-monotonic -u 'mdevctl*' -n 80; }

# boots_through FAULT...
boots_through() {
  reload "$@" && idle
  check "all comes back with the same ids through: $*" came_back
  check '... and no unit fails' prints '' systemctl list-units --failed --no-legend 'mdevctl*'
}
