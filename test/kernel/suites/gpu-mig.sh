# shellcheck shell=bash disable=SC2034,SC2154
# guest: debian12-gpu
# seconds: 3000
# MIG on real SR-IOV functions, with a stand-in for NVIDIA's driver.

A100=0000:01:00.0 RTX=0000:02:00.0 SECOND_A100=0000:02:00.0 A30=0000:03:00.0
PCI=/sys/bus/pci/devices
# shellcheck source=/dev/null
source /job/gpu-checks.sh

instances_of() { modes | sed -n "s/^$1 instance \(.*\) compute 1/\1/p" | xargs; }
has_instances() { [[ $(instances_of "$1") == "$2" ]] || ! modes; }
mig_is() { modes | grep -q "^$1 mixed . mig $2\$"; }

pending() {
  fault no_reset=1
  check 'a mode that stays pending fails the run' fails mdevctl gpu set -p $A30 2-12C=1
  check '... and is reported as that' contains "$stderr" 'A reboot will turn MIG on'
  check '... and not as no change' not contains "$stderr" 'as it was'
  check '... and nothing is stored' test ! -e /etc/mdevctl/gpus.d/$A30.json
  check 'time slices' run mdevctl gpu set -p $A100 20C=1
  before=$(everything)
  check 'over a stored layout, a pending mode fails the run too' fails mdevctl gpu set -p $A100 --prune 7-40C=1
  check '... and is cancelled' as_before
  check 'clear' run mdevctl gpu clear -p $A100
  reload mig=1 && idle
  check 'the reboot has turned MIG on' mig_is $A30 '1 1'
}

one_command() {
  check 'a layout without places is refused' fails mdevctl gpu set -p $A100 4-20C=1 3-20C=1 1-5C=1
  : >/proc/gpulab
  check 'one command does the mode, the functions, the instances and the vGPUs' run mdevctl gpu set -p $A100 3-20C=1 2-10C=2
  check '... in at most 12 calls of the tool' test "$(calls nvidia-smi)" -le 12
  check '... at the highest starts' has_instances $A100 '14:0 14:2 9:4'
  check 'several vGPUs share an instance' run mdevctl gpu set -p $RTX 1-6Q=5 2-48Q=1
  check '... so that three will do' has_instances $RTX '35:6 47:0 47:3'
  nvidia-smi mig -cgi 14:1 -i $A30
  check 'an instance that was made by hand is adopted' run mdevctl gpu set -p $A30 2-12C=1 1-6C=1
  check '... and gets its compute instance' has_instances $A30 '14:1 5:2'
  : >/proc/gpulab
  check 'a second run changes nothing' prints '' mdevctl gpu set --all --mig
  check '... and only asks the tool five times' test "$(calls nvidia-smi) $(calls '')" = '5 5'
  check 'list' run mdevctl gpu list
  check '... draws the slices' grep -q '^  3g.20gb  .  .  .  .  #  #  #  #  0000:01:00.1$' <<<"$stdout"
  check 'types' run mdevctl gpu types -p $A30
  check '... has what still fits' test "$(grep -c nvidia- <<<"$stdout") $(grep -c '1-6C .* 1 available' <<<"$stdout")" = '1 1'
}

beside_a_vm() {
  check 'QEMU opens a MIG-backed vGPU' start_vm ml-1 -device vfio-pci,sysfsdev=$PCI/0000:01:00.1
  check 'set changes the others around it' run mdevctl gpu set -p $A100 --prune 3-20C=1 2-10C=1 1-5C=1
  check '... and leaves its instance' has_instances $A100 '14:2 19:1 9:4'
  before=$(everything)
  check 'time slices are refused under it' fails mdevctl gpu set -p $A100 --prune 4C=1
  check '... and the VM is named' contains "$stderr" 'VM ml-1'
  check 'take makes an instance' run mdevctl gpu take -t A100-1-5C
  check '... where there is room' has_instances $A100 '14:2 19:0 19:1 9:4'
  check 'release destroys it' run mdevctl gpu release "$stdout"
  check '... and all is as before' as_before
  stop_vm
}

nothing_is_lost() {
  local script=/usr/lib/mdevctl/scripts.d/callouts/saboteur
  before=$(everything)
  fault fail_instance_after=2 fail_instance=1
  check 'a refused instance fails the run' fails mdevctl gpu set -p $A100 --prune 1-5C=7
  check '... and instances, vGPUs and files are put back' as_before
  fault fail_set_after=1 fail_set=1
  check 'a refused vGPU fails the way to time slices' fails mdevctl gpu set -p $RTX --prune DC-48Q=2
  check '... and the mode is put back too' as_before
  # shellcheck disable=SC2016 # The script expands it.
  printf '#!/bin/sh\n[ "$4/$6" != post/start ] || [ ! -e /run/armed ] || { rm /run/armed; kill $PPID; }\n' | install /dev/stdin $script
  touch /run/armed
  check 'SIGTERM ends a run' fails mdevctl gpu set -p $A30 --prune 1-6C=4
  check '... and everything is put back' as_before
  rm $script
  idle
}

booting() {
  before=$(everything)
  boots_through mig=1 fail_lock=1 fail_strand=1 delay=5 fail_instance_after=1 fail_instance=1 fail_set=1 fail_smi=1
  check 'wait agrees' run mdevctl wait --timeout 60
  check '... and so does doctor' run mdevctl doctor
  check '... which has nothing on these GPUs' not contains "$stdout" 'gpu start'
  check 'clear --disable' run mdevctl gpu clear -p $RTX --disable
  check '... turns functions and MIG off' test "$(<$PCI/$RTX/sriov_numvfs) $(mig_is $RTX '0 0' && echo off)" = '0 off'
  before=$(everything)
  # The cards forget their mode, and this driver tells no places while MIG is off, and moves no vGPU to another instance.
  rmmod gpulab && udevadm settle && mv /etc/mdevctl/gpus.d{,.away}
  modprobe gpulab mig=1 && nvidia-smi -mig 0 -i $A100,$A30 && udevadm settle && mv /etc/mdevctl/gpus.d{.away,}
  boots_through mig=1 smi=535
}

# Both share each call of the tool, which takes a second on a real host.
two_a100s() {
  mdevctl gpu clear --all >/dev/null
  reload mig=2 && nvidia-smi -mig 0 >/dev/null && idle && : >/proc/gpulab
  check 'one command divides two A100s' run mdevctl gpu set -p $A100,$SECOND_A100 3-20C=1 2-10C=2
  echo "Dividing them took $(calls nvidia-smi) calls of nvidia-smi"
  check '... in at most 12 calls of the tool' test "$(calls nvidia-smi)" -le 12
  check '... the first' has_instances $A100 '14:0 14:2 9:4'
  check '... and the second' has_instances $SECOND_A100 '14:0 14:2 9:4'
  idle

  before=$(everything)
  echo '{"gpus": [{"match": "A100-PCIE-40GB", "counts": {"3-20C": 1, "2-10C": 2}}]}' >fleet.json
  check 'a file that matches them by name says the same' prints '' mdevctl apply fleet.json --prune --check
  fault fail_smi=1000
  run mdevctl apply fleet.json --prune
  check 'with the tool dead, apply --prune keeps both' as_before
  check '... --check does not pass' fails mdevctl apply fleet.json --prune --check
  run mdevctl doctor
  check '... and doctor names the tool' contains "$stdout" nvidia-smi
  check '... rather than say that all is well' not contains "$stdout" 'All is well'

  boots_through mig=2
  echo "Bringing both up at boot took $(calls nvidia-smi) calls of nvidia-smi"
  check '... and the two share their calls' test "$(calls nvidia-smi)" -le 12
}

suite() {
  modprobe vfio_iommu_type1 && modprobe gpulab mig=1 && udevadm settle
  pending
  one_command
  beside_a_vm
  nothing_is_lost
  booting
  two_a100s
}
