# shellcheck shell=bash disable=SC2034,SC2154
# guest: debian12-gpu
# seconds: 2400
# What users can prove on their own cards and send us: a report that a sandbox replays, and gpu selftest.

A100=0000:01:00.0 RTX=0000:02:00.0 A30=0000:03:00.0 B60=0000:04:00.0
L40S=0000:01:00.0 A10=0000:03:00.0
PCI=/sys/bus/pci/devices
# shellcheck source=/dev/null
source /job/gpu-checks.sh

# ask METHOD [PARAMS]
ask() { echo "{\"jsonrpc\": \"2.0\", \"id\": \"$1\", \"method\": \"$1\", \"params\": {${2:-}}}"; }
readers() {
  for method in list types status gpu.list gpu.types export doctor; do ask $method; done
  ask list '"defined": true'
  ask status '"metrics": true'
  ask gpu.hostdev '"id": "0000:01:00.1"'
}
dry_runs() {
  ask gpu.set '"dry-run": true, "parent": "01:00.0", "counts": ["1-5C=2"]'
  ask gpu.set '"dry-run": true, "parent": "01:00.0", "counts": ["7-40C=1"], "prune": true'
  ask gpu.set '"dry-run": true, "parent": "02:00.0", "counts": ["DC-6Q=max"]'
  ask gpu.set '"dry-run": true, "parent": "04:00.0", "functions": "3"'
  ask gpu.clear '"dry-run": true, "parent": "03:00.0", "disable": true'
  ask apply '"check": true, "file": {"gpus": [{"match": "A30", "counts": {"2-12C": 1}}]}'
}

# answers QUESTIONS [ROOT], with the warnings after them. One process serves all, as each start of Node takes seconds here.
# Whether it says that a tool keeps it waiting depends on the machine's load, and is no answer.
answers() {
  { env ${2:+MDEVCTL_ENV_ROOT="$2"} mdevctl rpc <"$1" 2>warnings && cat warnings; } | sed "/^Waiting for /d; s|${2:-^}||g"
}

# replays NAME QUESTIONS
replays() {
  answers "$2" >"$1.host"
  cut -c 1-200 "$1.host"
  check 'the host answers every question' test "$(grep '^{"jsonrpc"' "$1.host" | grep -vc '"code":-32')" = "$(wc -l <"$2")"
  before=$(everything) && : >/proc/gpulab
  check 'report' eval "mdevctl report --keep-names >$1.json"
  echo "The report has $(wc -c <"$1.json") bytes, and took $(calls nvidia-smi) calls of nvidia-smi"
  check '... can read the journal' not grep -o 'the journal: [^"]*' "$1.json"
  check '... makes at most 12 calls of the tool' test "$(calls nvidia-smi)" -le 12
  check '... and changes nothing' as_before
  check 'sandbox --from' run mdevctl sandbox "/root/$1" --from "$1.json"
  : >/proc/gpulab
  check '... answers as the host did' diff "$1.host" <(answers "$2" "/root/$1")
  check '... without asking its tool' prints 0 calls ''
}

reporting() {
  echo '{"gpus": [{"match": "A100", "counts": {"3-20C": 1, "2-10C": 1}, "params": "a=1"}, {"match": "A30", "counts": {"2-12C": 1}},
    {"match": "8086:e211", "functions": 2, "bind": "vfio-pci"}]}' >host.json
  check 'a host with every kind of vGPU' run mdevctl apply host.json
  check '... a lease' run mdevctl gpu take -t A30-1-6C --owner finance-job
  check '... and a VM' start_vm payroll-db -device vfio-pci,sysfsdev=$PCI/0000:01:00.1
  idle
  { readers && dry_runs; } >questions
  replays working questions
  check 'a replica refuses a change' fails env MDEVCTL_ENV_ROOT=/root/working mdevctl gpu clear -p $A30
  check '... and the host is untouched' as_before

  check 'a report for others' eval 'mdevctl report >public.json'
  check '... has the VM and the owner' test "$(grep -o 'anon-\(vm\|owner\)-1' public.json | sort -u | wc -l)" = 2
  check '... but no name, serial number or UUID of a GPU' \
    not grep -oF -e payroll -e finance -f <(nvidia-smi --query-gpu=serial,uuid --format=csv,noheader | tr -s ', ' '\n') public.json

  fault fail_smi=1000
  { ask gpu.list && ask doctor && dry_runs | head -n 1; } >questions
  replays tool-dead questions
  fault fail_smi=0
  stop_vm
}

# All that a self-test may touch.
found() { everything && grep ^scheduler /proc/gpulab-state && cat $PCI/$B60/{sriov_drivers_autoprobe,sriov_admin/vf?/profile/*}; }

# selftest WRONG GPU [OPTION] expects these assumptions, in alphabetical order, to be wrong, and no others.
selftest() {
  local before
  before=$(found)
  run mdevctl gpu selftest -p "${@:2}"
  check "selftest of ${*:2} finds wrong: ${1:-nothing}" test "$(awk '$1 == "WRONG" { print $2 }' <<<"$stdout" | sort | xargs)" = "$1"
  check '... and exits accordingly' test "$status" = $((${#1} > 0))
  check '... and leaves the GPU as it was' diff <(echo "$before") <(found)
}

self_testing() {
  check 'a GPU with a layout is stopped' run sh -c "mdevctl gpu release --owner finance-job && mdevctl gpu stop -p $A30"
  selftest '' $A30 --mig
  check '... having tried MIG' grep -q '^ok  *mig-room' <<<"$stdout"
  fault fail_instance=1
  selftest mig-room $A30 --mig

  mdevctl gpu clear --all >/dev/null
  rmmod gpulab xelab && udevadm settle && modprobe -a xelab gpulab && udevadm settle
  selftest '' $L40S
  check '... having tried mixed sizes' grep -q '^ok  *mixed-room' <<<"$stdout"
  fault fail_set=1 fail_mixed=1 fail_scheduler=1
  selftest 'mixed-mode one-size-room scheduling' $A10
  selftest '' $B60
  FAULTS=/sys/module/xelab/parameters fault fail_quota=1
  selftest function-memory $B60
  idle
  check 'none of that has failed a unit' prints '' systemctl list-units --failed --no-legend 'mdevctl*'
}

suite() {
  mount -t debugfs debugfs /sys/kernel/debug
  modprobe -a xelab vfio_iommu_type1 && modprobe gpulab mig=1 && udevadm settle
  reporting
  self_testing
}
