# shellcheck shell=bash disable=SC2034
# Gives a guest an IOMMU and four SR-IOV devices, which `modprobe gpulab` dresses as GPUs:
#
#                  gpulab   mig=1          mig=2
#   0000:01:00.0   L40S     A100           A100
#   0000:02:00.0   L40S     RTX PRO 6000   A100
#   0000:03:00.0   A10      A30            A30      its functions are parents of mediated devices
#   0000:04:00.0   an Intel GPU on i915, or an Arc Pro B60 on xe if xelab was loaded first
#
# Functions, IOMMU groups and udev events are the kernel's own. The GPUs' drivers, sriov-manage and nvidia-smi are
# stand-ins. guest/drivers/gpulab.c and xelab.c list the faults.

# udev must not give the devices to their real drivers.
KERNEL_ARGUMENTS+=' intel_iommu=on modprobe.blacklist=nvme,drm,nouveau,xe,i915 guest_has_gpus=1'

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
