# shellcheck shell=bash disable=SC2034,SC2154
# debian12 with an IOMMU and four SR-IOV devices, which `modprobe gpulab` dresses as GPUs: two L40S (0000:01:00.0 and
# 0000:02:00.0), an A10 (0000:03:00.0) and an Intel GPU (0000:04:00.0). Functions, IOMMU groups and udev events are the
# kernel's own. NVIDIA's driver, sriov-manage and nvidia-smi are stand-ins. guest/drivers/gpulab.c lists the faults.

# shellcheck source=test/kernel/guests/debian12.sh
source "$here/guests/debian12.sh"
BASE=debian12
KERNEL_ARGUMENTS+=' intel_iommu=on guest_has_gpus=1'

# NVMe is QEMU 7.2's only SR-IOV device. A root port each, for its ACS and ARI, gives each function its own IOMMU group.
HARDWARE=(-machine q35 -device 'intel-iommu,intremap=on')
slot=0
for functions in 32 32 8 7; do
  slot=$((slot + 1))
  queues=sriov_vq_flexible=$((2 * functions)),max_ioqpairs=$((2 * functions + 2))
  interrupts=sriov_vi_flexible=$functions,msix_qsize=$((functions + 1))
  HARDWARE+=(-device "pcie-root-port,id=port$slot,chassis=$slot,addr=1$slot,hotplug=off,mem-reserve=4M"
    -device "nvme-subsys,id=sub$slot"
    -device "nvme,bus=port$slot,subsys=sub$slot,serial=gpu$slot,sriov_max_vfs=$functions,$queues,$interrupts")
done
