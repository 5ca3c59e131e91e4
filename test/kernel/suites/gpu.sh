# shellcheck shell=bash disable=SC2154
# guest: debian12-gpu
# seconds: 2400
# The gpu commands on real SR-IOV functions, with a stand-in for NVIDIA's driver. Reloading it stands for a reboot.

L40S=0000:01:00.0 OTHER=0000:02:00.0 A10=0000:03:00.0 INTEL=0000:04:00.0
FIRST=0000:01:00.1 SECOND=0000:01:00.2
PCI=/sys/bus/pci/devices FAULTS=/sys/module/gpulab/parameters

# The vGPUs with their parameters, and the numbers of functions, as the kernel has them.
vgpus() {
  local file type
  for file in "$PCI"/*/nvidia/current_vgpu_type; do
    read -r type 2>/dev/null <"$file" && ((type != 0)) && echo "$file $type $(<"${file%/*}/vgpu_params")"
  done
  for file in "$DEVICES"/*; do [[ ! -e $file ]] || readlink -f "$file" "$file/mdev_type"; done
  cat "$PCI"/0000:0[1-4]:00.0/sriov_numvfs
}
everything() { vgpus && find /etc/mdevctl{,.d} -type f -exec sha256sum {} + | sort; }
as_before() { [[ $(everything) == "$before" ]]; }
is_busy() { systemctl -q is-active 'mdevctl-gpu@*' 'mdevctl-autostart@*' || [[ -n $(systemctl list-jobs --no-legend) ]]; }
# Asking systemd too often would take the emulated processor from the units.
is_idle() { sleep 2 && ! is_busy; }
idle() { udevadm settle && within 200 is_idle; }
journal() { journalctl --sync && journalctl -q -o cat --cursor-file=/tmp/cursor; }
reload() { rmmod gpulab && udevadm settle && journal >/dev/null && modprobe gpulab "$@"; }

# start_vm NAME ARGUMENT... starts a real QEMU, and sets $vm.
start_vm() {
  qemu-system-x86_64 -name "guest=$1,debug-threads=on" -S -m 32 -nodefaults -display none -accel tcg,tb-size=8 \
    -daemonize -pidfile /tmp/vm.pid "${@:2}" && vm=$(</tmp/vm.pid)
}
stop_vm() { kill "$vm" && within 30 test ! -d "/proc/$vm"; }

dividing() {
  check 'doctor advises gpu set' run mdevctl doctor
  check '... for each GPU' test "$(grep -c 'fix: mdevctl gpu set -p' <<<"$stdout")" = 4
  echo 2 >$FAULTS/fail_lock && echo 1 >$FAULTS/fail_silent && echo 4 >$FAULTS/delay
  check 'set gets past a flaky sriov-manage and a slow driver' run mdevctl gpu set -p $L40S L40S-4Q=8 --params a=1
  check '... and makes eight, with their parameters' test "$(vgpus | grep -c ' 1150 a=1$')" = 8
  echo 0 >$FAULTS/delay
  check 'set --mixed' run mdevctl gpu set -p 02:00.0 --mixed 4Q=1 24Q=1
  check 'set on mediated devices' run mdevctl gpu set -p pci_0000_03_00_0 --mixed A10-8Q=1 A10-4Q=1
  check 'set --functions' run mdevctl gpu set -p $INTEL --functions 3
  idle
  check "our own calls of sriov-manage have started no unit" test -z "$(started_units)"

  : >/proc/gpulab
  check 'a second run changes nothing' prints '' mdevctl gpu set -p $L40S L40S-4Q=8 --params a=1
  check '... and neither writes nor calls a tool' prints '' cat /proc/gpulab
  run mdevctl gpu types -p $L40S
  check 'types lists what fits beside them' test "$(grep -c nvidia- <<<"$stdout")" = 2
  run mdevctl list --dumpjson
  check 'list shows libvirt the two mediated devices' test "$(grep -c mdev_type <<<"$stdout")" = 2
  check '... and nothing else' test "$(grep -c '"0000:0[124]' <<<"$stdout")$(echo /etc/mdevctl.d/0000:0[124]*)" = '0/etc/mdevctl.d/0000:0[124]*'
  check 'doctor is content' run mdevctl doctor
  check '... and says so' contains "$stdout" 'All is well'
}

under_a_vm() {
  local holder
  before=$(everything)
  check 'QEMU opens a vGPU that we made' start_vm desk-7 -device vfio-pci,sysfsdev=$PCI/$SECOND
  check 'status' run mdevctl status
  check '... names the VM' grep -q "^$SECOND .* running  desk-7 (pid $vm)$" <<<"$stdout"
  for words in "clear --all" "set -p $L40S 8Q=2 --prune" "release $SECOND"; do
    # shellcheck disable=SC2086 # These are several words.
    check "gpu $words fails" fails mdevctl gpu $words
    check '... and names the VM' contains "$stderr" 'VM desk-7'
  done
  check 'nothing has changed' as_before

  vfio-hold 0000:01:00.5 devonly >/tmp/holding &
  holder=$!
  within 20 test -s /tmp/holding
  check '--prune spares those that are held, even namelessly' run mdevctl gpu set -p $L40S 4Q=3 --prune
  check '... and the first' test "$(vgpus | grep -o '01:00\.[1-7]/' | xargs)" = '01:00.1/ 01:00.2/ 01:00.5/'
  kill $holder && wait $holder
  stop_vm

  echo vfio-pci >$PCI/0000:04:00.2/driver_override && modprobe vfio-pci
  echo 0000:04:00.2 >$PCI/0000:04:00.2/driver/unbind && echo 0000:04:00.2 >/sys/bus/pci/drivers_probe
  check 'QEMU opens a plain function' start_vm desk-8 -device vfio-pci,sysfsdev=$PCI/0000:04:00.2
  check '... whose number then cannot change' fails mdevctl gpu set -p $INTEL --functions 5
  check '... and the VM is named' contains "$stderr" 'VM desk-8'
  stop_vm
  check '... until it has gone' run mdevctl gpu set -p $INTEL --functions 5
}

lending() {
  local hook=/usr/share/doc/mdevctl-ts/examples/hooks/vgpu-hook
  before=$(everything)
  check 'the example hook takes a vGPU' run sh $hook 101 pre-start
  check '... that QEMU opens' start_vm vm101 -readconfig /run/vgpu/101.cfg
  stop_vm
  check '... and gives it back' run sh $hook 101 post-stop
  check '... as it was' as_before
  for caller in 1 2 3 4; do mdevctl gpu take -t L40S-4Q >/tmp/taken.$caller & done
  wait
  check 'four callers at once get four ids' test "$(sort -u /tmp/taken.* | wc -l)" = 4
  check '--prune removes them' run mdevctl gpu set -p $L40S 4Q=3 --prune
}

# The page on GPUs puts the element into this domain.
libvirt_domain() {
  printf "<domain type='qemu'><name>desk-7</name><memory unit='MiB'>32</memory><os><type machine='q35'>hvm</type></os>
    <devices>%s</devices></domain>" "$(mdevctl gpu hostdev "$1")" >domain.xml
  run virsh -c test:///default define --validate domain.xml
}

nothing_is_lost() {
  local script=/usr/lib/mdevctl/scripts.d/callouts/saboteur
  before=$(everything)
  echo 2 >$FAULTS/fail_set_after && echo 1 >$FAULTS/fail_set && echo 2 >$FAULTS/fail_clear
  check 'a refused creation on the second GPU fails the run' fails mdevctl gpu set -p $L40S,$A10 8Q=2 --prune
  check '... and both are as they were' as_before
  # The signal comes when the L40S is done, and the A10 half done.
  for signal in TERM KILL; do
    # shellcheck disable=SC2016 # The script expands it.
    printf '#!/bin/sh\n[ "$4/$6" != post/start ] || [ ! -e /run/armed ] || { rm /run/armed; kill -%s $PPID; }\n' $signal |
      install /dev/stdin $script
    touch /run/armed
    check "SIG$signal ends a run" not run mdevctl gpu set -p $L40S,$A10 8Q=3 --prune
    [[ $signal == KILL ]] || check '... and everything is put back' as_before
  done
  rm $script
  check '... and the same command finishes' run mdevctl gpu set -p $L40S,$A10 8Q=3 --prune
  check '... the job' test "$(vgpus | grep -c -e '01:00.* 1152 ' -e nvidia-595)" = 6
  check 'parameters change on running vGPUs' run mdevctl gpu set -p $L40S 8Q=3 --params b=2
  check '... whole' test "$(vgpus | grep -c ' 1152 b=2$')" = 3
}

# boots_through FAULT...
boots_through() {
  reload "$@" && idle
  check "all comes back with the same ids through: $*" as_before
  check '... in one run for each GPU' test "$(journal | grep -c '^Starting mdevctl-gpu@')" = 3
  check '... and no unit fails' prints '' systemctl list-units --failed --no-legend 'mdevctl*'
}

all_faults_at_once() {
  before=$(everything)
  # Stand-ins for NVIDIA's daemon, which takes its time, and for a unit that starts a VM.
  printf '[Service]\nType=oneshot\nExecStart=/bin/sh -c "sleep 10; test ! -s /run/gpulab/calls"\n' >/run/systemd/system/nvidia-vgpud.service
  printf '[Unit]\nAfter=mdevctl-ready.service\n[Service]\nType=oneshot\nExecStart=/usr/bin/grep -x 1152 %s\n' \
    $PCI/$FIRST/nvidia/current_vgpu_type >/run/systemd/system/vm.service
  systemctl daemon-reload
  rmmod gpulab && : >/run/gpulab/calls
  systemctl start --no-block nvidia-vgpud mdevctl-ready
  modprobe gpulab fail_lock=3 fail_silent=2 delay=6 fail_set_after=1 fail_set=3 fail_clear=1
  check 'a VM that is ordered after the wait finds its vGPU, through all faults at once' run systemctl start vm
  check '... and by then all is back' as_before
  check '... none of it before nvidia-vgpud' not systemctl -q is-failed nvidia-vgpud
  idle
}

another_model() {
  sed -i 's/10de:26b9/10de:2235/' /etc/mdevctl/gpus.d/$OTHER.json
  reload && idle
  check 'another model fails its unit' systemctl -q is-failed mdevctl-gpu@$OTHER
  check '... with the reason' contains "$(journal)" 'another model'
  check '... and is not touched' prints 0 cat $PCI/$OTHER/sriov_numvfs
  check 'doctor reports it' fails mdevctl doctor
  check '... and clear forgets it' run mdevctl gpu clear -p $OTHER
  systemctl reset-failed
}

each_fault() {
  before=$(everything)
  for fault in fail_lock=4 fail_silent=4 delay=8 fail_set=3; do boots_through $fault; done

  rmmod gpulab && udevadm control --stop-exec-queue && systemctl stop systemd-udevd{,-kernel.socket,-control.socket}
  modprobe gpulab && systemctl start systemd-udevd && udevadm trigger -c add -s pci && idle
  check 'a driver that was there before udev is served too' as_before
  check 'clear --all' run mdevctl gpu clear --all
  check '... leaves nothing but functions' test "$(everything | xargs)" = '32 0 8 5'
}

suite() {
  modprobe -a gpulab vfio_iommu_type1 && udevadm settle
  dividing
  under_a_vm
  lending
  for id in $FIRST "$(basename -a "$DEVICES"/* | head -n 1)"; do check "libvirt's schema accepts the element for $id" libvirt_domain "$id"; done
  nothing_is_lost
  all_faults_at_once
  another_model
  each_fault
}
