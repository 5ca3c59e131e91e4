# shellcheck shell=bash disable=SC2034,SC2154
# guest: debian12-gpu
# seconds: 1500
# Memory and scheduling on an Arc Pro B60, and NVIDIA's scheduler, with stand-ins for both drivers.

L40S=0000:01:00.0 B60=0000:04:00.0 FIRST=0000:04:00.1
PCI=/sys/bus/pci/devices
ADMIN=$PCI/$B60/sriov_admin
# shellcheck source=/dev/null
source /job/gpu-checks.sh

xe_fault() { FAULTS=/sys/module/xelab/parameters fault "$@"; }
quotas() { for file in "$ADMIN"/vf*/profile/vram_quota; do echo $(($(<"$file") >> 20)); done | xargs; }
scheduling() { cat "$ADMIN"/vf[12]/profile/{exec_quantum_ms,preempt_timeout_us,sched_priority} | xargs; }
drivers() { for function in "$PCI/$B60"/virtfn*; do driver_of "$B60/${function##*/}"; done | xargs; }
# The policy, whether the time slice adapts, and the time slice in nanoseconds.
nvidia_scheduler() { awk -v gpu=$L40S '$1 == "scheduler" && $2 == gpu { print $3, $4, $5 }' /proc/gpulab-state; }
settings() { everything && quotas && scheduling && drivers && nvidia_scheduler && cat "$PCI/$B60/sriov_drivers_autoprobe"; }
as_before() { diff <(echo "$before") <(settings); }
reload() { rmmod gpulab xelab && udevadm settle && journal >/dev/null && modprobe xelab "$@" && modprobe gpulab; }

intel() {
  check 'more memory than the card has is refused' fails mdevctl gpu set -p $B60 --memory 16G,12G
  check '... before any write' prints '' cat /proc/xelab
  xe_fault no_mmio=1
  check 'too little MMIO space fails the run' fails mdevctl gpu set -p $B60 --memory 12G,6G,4G
  check '... with the true reason' contains "$stderr" MMIO
  check '... after one try' prints 1 grep -c 'sriov_numvfs 3' /proc/xelab
  check '... and leaves no quota' prints '0 0 0 0 0 0 0' quotas
  xe_fault no_mmio=0

  check 'set divides the memory, schedules and binds' run mdevctl gpu set -p 04:00.0 --memory 12G,6G,4G \
    --time-slice 25 --preempt-timeout 40 --scheduler fixed-share --bind vfio-pci
  check '... with these quotas' prints '12288 6144 4096 0 0 0 0' quotas
  check '... this scheduling' prints '25 25 40000 40000 low [normal] low [normal]' scheduling
  check "... and the kernel's variant driver" prints 'xe-vfio-pci xe-vfio-pci xe-vfio-pci' drivers

  check 'QEMU opens the 12 GB function' start_vm desk-7 -device "vfio-pci,sysfsdev=$PCI/$FIRST"
  check 'list' run mdevctl gpu list -p $B60
  check '... shows its memory and its VM' grep -q "$FIRST .* desk-7 .* 12G$" <<<"$stdout"
  before=$(settings)
  check 'its memory is not taken from the VM' fails mdevctl gpu set -p $B60 --memory 8G,6G,4G --restart
  check '... which is named' contains "$stderr" 'VM desk-7'
  check '... and nothing changes' as_before
  check 'the time slice changes under the VM' run mdevctl gpu set -p $B60 --time-slice 10
  check '... and nothing else' prints '10 10 40000 40000 low [normal] low [normal]' scheduling
  stop_vm

  before=$(settings)
  xe_fault fail_quota_after=1 fail_quota=1
  check 'a refused quota fails the run' fails mdevctl gpu set -p $B60 --memory 8G,8G --restart
  check '... and quotas, scheduling and drivers are put back' as_before
}

nvidia() {
  fault fail_scheduler=1
  check 'a scheduler that the tool only claims to have set fails the run' fails mdevctl gpu set -p $L40S 8Q=2 --scheduler equal-share
  check 'set gives NVIDIA a scheduler and a time slice' run mdevctl gpu set -p $L40S 8Q=2 --scheduler equal-share --time-slice 5
  check '... as the driver has it' prints '2 0 5000000' nvidia_scheduler
  check 'beside vGPUs, another is refused' fails mdevctl gpu set -p $L40S --scheduler fixed-share
  check '... with advice' contains "$stderr" --restart
  check '... that works' run mdevctl gpu set -p $L40S --scheduler fixed-share --restart
  check '... and keeps the time slice and the vGPUs' test "$(nvidia_scheduler) $(vgpus | grep -c ' 1152 ')" = '3 0 5000000 2'
  idle
}

booting() {
  before=$(settings)
  boots_through fail_quota_after=1 fail_quota=1
  check 'list --summary' run mdevctl gpu list --summary
  check '... finds both as stored' test "$(grep -c '  as stored$' <<<"$stdout")" = 2
  check 'clear' run mdevctl gpu clear -p $L40S,$B60 --disable
  check '... gives the settings back to the drivers' test "$(quotas), $(nvidia_scheduler)" = '0 0 0 0 0 0 0, 1 0 0'
}

older_kernel() {
  reload no_admin=1
  check 'a kernel without sriov_admin refuses memory' fails mdevctl gpu set -p $B60 --memory 12G,6G
  check '... before any write' prints '' cat /proc/xelab
  check '... and still makes functions' run mdevctl gpu set -p $B60 --functions 2
}

suite() {
  mount -t debugfs debugfs /sys/kernel/debug
  modprobe -a xelab gpulab vfio_iommu_type1 && udevadm settle
  intel
  nvidia
  booting
  older_kernel
}
