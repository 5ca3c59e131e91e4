# shellcheck shell=bash disable=SC2034,SC2154
# guest: debian12-gpu
# seconds: 2400
# The gpu commands on real SR-IOV functions, with a stand-in for NVIDIA's driver.

L40S=0000:01:00.0 OTHER=0000:02:00.0 A10=0000:03:00.0 INTEL=0000:04:00.0
FIRST=0000:01:00.1 SECOND=0000:01:00.2
PCI=/sys/bus/pci/devices
# shellcheck source=/dev/null
source /job/gpu-checks.sh

knowing_what_fits() {
  check 'doctor advises gpu set' run mdevctl doctor
  check '... for each GPU' test "$(grep -c 'fix: mdevctl gpu set -p' <<<"$stdout")" = 4
  check "types lists an L40S's capacity before its functions exist" run mdevctl gpu types -p $OTHER
  check '... with sizes and counts' grep -q 'L40S-8Q  *8 GB  *6 available' <<<"$stdout"
  : >/proc/gpulab
  check 'set refuses seven 8Q' fails mdevctl gpu set -p $OTHER 8Q=7
  check '... and says what would fit' contains "$stderr" '6 × NVIDIA L40S-8Q'
  check '... with no write and no sriov-manage' test "$(grep -vc '^nvidia-smi \(-q\|vgpu -s\)' /proc/gpulab)$(<$PCI/$OTHER/sriov_numvfs)" = 00
  check 'set --mixed makes seven 4Q' run mdevctl gpu set -p 02:00.0 --mixed 4Q=7
  check '... which hide 8Q from the list' not grep -q L40S-8Q $PCI/0000:02:01.0/nvidia/creatable_vgpu_types
  check '... and set adds one all the same' run mdevctl gpu set -p $OTHER 8Q=1
  check '... that QEMU opens' start_vm desk-6 -device vfio-pci,sysfsdev=$PCI/0000:02:01.0
  stop_vm
}

dividing() {
  fault fail_lock=2 fail_silent=1 delay=4
  check 'set gets past a flaky sriov-manage and a slow driver' run mdevctl gpu set -p $L40S L40S-4Q=8 --params a=1
  check '... and makes eight, with their parameters' test "$(vgpus | grep -c ' 1150 a=1$')" = 8
  fault delay=0 fail_mixed=1
  check 'a mode that the tool only claims to have set fails the run' fails mdevctl gpu set -p $A10 --mixed A10-8Q=1
  check 'set on mediated devices' run mdevctl gpu set -p pci_0000_03_00_0 --mixed A10-8Q=1 A10-4Q=1
  check 'set --functions' run mdevctl gpu set -p $INTEL --functions 3
  idle
  check "our own calls of sriov-manage have started no unit" test -z "$(started_units)"

  : >/proc/gpulab
  check 'a second run changes nothing' prints '' mdevctl gpu set --all
  check '... and only asks the tool twice' test "$(calls nvidia-smi) $(calls '')" = '2 2'
  run mdevctl list --dumpjson
  check 'list shows libvirt the two mediated devices' test "$(grep -c mdev_type <<<"$stdout")" = 2
  check '... and nothing else' test "$(grep -c '"0000:0[124]' <<<"$stdout")$(echo /etc/mdevctl.d/0000:0[124]*)" = '0/etc/mdevctl.d/0000:0[124]*'
  check 'doctor is content' run mdevctl doctor
  check '... and says so' contains "$stdout" 'All is well'

  before=$(everything)
  boots_through smi=580
  check '... in one run for each GPU' test "$(journal | grep -c '^Starting mdevctl-gpu@')" = 4
  check '... all eight of the mixed GPU too' test "$(vgpus | grep -c 0000:02:0)" = 8
  check 'list --summary' run mdevctl gpu list --summary
  check '... finds every GPU as stored' test "$(grep -c '  as stored$' <<<"$stdout")" = 4
}

under_a_vm() {
  local holder
  before=$(everything)
  check 'QEMU opens a vGPU that we made' start_vm desk-7 -device vfio-pci,sysfsdev=$PCI/$SECOND
  check 'status' run mdevctl status
  check '... names the VM' grep -q "^$SECOND .* running  desk-7 (pid $vm)  " <<<"$stdout"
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
  check '... and the same one when it is run again' run sh $hook 101 pre-start
  # shellcheck disable=SC2046 # These are several words.
  check '... that QEMU opens' start_vm vm101 $(sh $hook 101 args)
  stop_vm
  check '... and gives it back' run sh $hook 101 post-stop
  check '... as it was' as_before
  mdevctl gpu take -p $L40S -t 4Q --owner gone >/tmp/lent
  for number in 0 1150; do echo $number >"$PCI/$(</tmp/lent)/nvidia/current_vgpu_type"; done
  check "a lease ends with its vGPU, and does not free another's" run mdevctl gpu release --owner gone
  check '... that has the same id' grep -qx 1150 "$PCI/$(</tmp/lent)/nvidia/current_vgpu_type"
  for caller in 1 2 3 4; do mdevctl gpu take -t L40S-4Q >/tmp/taken.$caller & done
  wait
  check 'four callers at once get four ids' test "$(sort -u /tmp/taken.* | wc -l)" = 4
  check '--prune removes them' run mdevctl gpu set -p $L40S 4Q=3 --prune
}

nothing_is_lost() {
  local script=/usr/lib/mdevctl/scripts.d/callouts/saboteur
  before=$(everything)
  fault fail_set_after=2 fail_set=1 fail_clear=2
  check 'a refused creation on the second GPU fails the run' fails mdevctl gpu set -p $L40S,$A10 8Q=2 --prune
  check '... and both are as they were' as_before
  # The signal comes when the L40S is done, and the A10 half done.
  for signal in TERM KILL; do
    # shellcheck disable=SC2016 # The script expands it.
    printf '#!/bin/sh\n[ "$4/$6" != post/start ] || [ ! -e /run/armed ] || { rm /run/armed; kill -%s $PPID; }\n' $signal |
      install /dev/stdin $script
    touch /run/armed
    check "SIG$signal ends a run" not run mdevctl gpu set -p $L40S,$A10 8Q=2 --prune
    [[ $signal == KILL ]] || check '... and everything is put back' as_before
  done
  rm $script
  check '... and the same command finishes' run mdevctl gpu set -p $L40S,$A10 8Q=2 --prune
  check '... the job' test "$(vgpus | grep -c -e '01:00.* 1152 ' -e nvidia-595)" = 4
  check 'parameters change on running vGPUs' run mdevctl gpu set -p $L40S 8Q=2 --params b=2
  check '... whole' test "$(vgpus | grep -c ' 1152 b=2$')" = 2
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
  modprobe gpulab fail_lock=2 fail_silent=1 delay=6 fail_set_after=1 fail_set=2 fail_clear=1 fail_smi=1
  check 'a VM that is ordered after the wait finds its vGPU, through all faults at once' run systemctl start vm
  check '... and by then all is back' as_before
  check '... none of it before nvidia-vgpud' not systemctl -q is-failed nvidia-vgpud
  idle
}

whole_host() {
  check 'export' run mdevctl export
  echo "$stdout" >/root/host.json
  before=$(everything)
  rm -r /etc/mdevctl/gpus.d /etc/mdevctl.d/0000:*
  reload && idle
  check 'apply --check finds a wiped host wanting' fails mdevctl apply /root/host.json --check
  check 'apply of the export' run mdevctl apply /root/host.json
  check '... restores every device and file' as_before
  check '... and then --check passes' prints '' mdevctl apply /root/host.json --check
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

driver_before_udev() {
  before=$(everything)
  rmmod gpulab && udevadm control --stop-exec-queue && systemctl stop systemd-udevd{,-kernel.socket,-control.socket}
  modprobe gpulab && systemctl start systemd-udevd && udevadm trigger -c add -s pci && idle
  check 'a driver that was there before udev is served too' as_before
  check 'clear --all' run mdevctl gpu clear --all
  check '... leaves nothing but functions' test "$(vgpus | xargs) $(modes | grep -c 'mixed 1') $(ls /etc/mdevctl/gpus.d)" = '32 0 8 5 0 '
}

suite() {
  modprobe -a gpulab vfio_iommu_type1 && udevadm settle
  knowing_what_fits
  dividing
  under_a_vm
  lending
  nothing_is_lost
  all_faults_at_once
  whole_host
  another_model
  driver_before_udev
}
