# shellcheck shell=bash disable=SC2034,SC2154
# guest: debian12-gpu
# seconds: 2400
# What real hosts do to GPUs: a sriov-manage that breaks off, administrators, other drivers, containers and libvirt.

L40S=0000:01:00.0 FIRST=0000:01:00.1 INTEL=0000:04:00.0
MANAGE=/usr/lib/nvidia/sriov-manage
PCI=/sys/bus/pci/devices
# shellcheck source=/dev/null
source /job/gpu-checks.sh

is_on() { [[ $(driver_of "$2") == "$1" ]]; }
functions_of() { cat "$PCI/$1/sriov_numvfs"; }
move_to() { echo "$1" >"$PCI/$2/driver_override" && echo "$2" >"$PCI/$2/driver/unbind" && echo "$2" >/sys/bus/pci/drivers_probe; }

broken_off() {
  local command
  fault fail_strand=1
  check 'set rebinds a GPU that sriov-manage leaves on the stub, and tries again' run mdevctl gpu set -p $L40S 4Q=2
  check '... and says so' contains "$stderr" 'left it on pci-pf-stub'
  check 'clear --disable' run mdevctl gpu clear -p $L40S --disable
  check '... turns the functions off' prints 0 functions_of $L40S

  fault slow_manage=12
  MDEVCTL_CALLOUT_TIMEOUT=6 mdevctl gpu set -p $L40S 4Q=2 &
  command=$!
  within 90 is_on pci-pf-stub $L40S && kill $command
  check 'a signal fails the run' not wait $command
  check '... and neither it nor the limit for scripts interrupts sriov-manage' test "$(driver_of $L40S) $(functions_of $L40S)" = 'nvidia 32'
  check 'past its own limit, it is left running' fails env MDEVCTL_SRIOV_TIMEOUT=1 mdevctl gpu clear -p $L40S --disable
  check '... as the error says' contains "$stderr" 'is left running'
  check '... and types does not take it for broken' contains "$(mdevctl gpu types -p $L40S 2>&1)" 'sriov-manage is at work'
  within 60 not pgrep -x sriov-manage
  check '... and it ends well without us' test "$(driver_of $L40S) $(functions_of $L40S)" = 'nvidia 0'
  fault slow_manage=0 fail_strand=1

  $MANAGE -e $L40S
  check 'types names the stub' run mdevctl gpu types -p $L40S
  check '... and a rebind' contains "$stderr" 'on pci-pf-stub'
  check "doctor's advice for the stub runs" run sh -c "$(fix_for pci-pf-stub)"
  check '... and works' is_on nvidia $L40S
  fault fail_strand=1
  $MANAGE -e $L40S
  mv $MANAGE /usr/local/bin/
  touch /dev/nvidia0 && exec 7</dev/nvidia0 && fault fail_lock=1
  check 'set mends a GPU that it finds on the stub, with sriov-manage on the PATH' run mdevctl gpu set -p $L40S 4Q=2 7<&-
  check '... and names who has the GPU open when the lock is refused' contains "$stderr" "open in process $BASHPID"
  exec 7<&- && rm /dev/nvidia0 && mv /usr/local/bin/sriov-manage $MANAGE
  idle
}

administrators() {
  before=$(everything)
  mdevctl gpu release $FIRST && echo 0 >$PCI/0000:01:00.2/nvidia/current_vgpu_type
  journal >/dev/null
  $MANAGE -d $L40S && idle
  check "an administrator's sriov-manage -d stays done" prints 0 functions_of $L40S
  check '... and starts no unit' not contains "$(journal)" 'Starting mdevctl-gpu@'
  modprobe vfio-pci && move_to vfio-pci $L40S && idle
  check 'a bind to vfio-pci starts nothing' not contains "$(journal)" 'Starting mdevctl-gpu@'
  systemctl mask --runtime -q mdevctl-gpu@.service && move_to '' $L40S
  udevadm settle && systemctl unmask --runtime -q mdevctl-gpu@.service
  fault slow_manage=5 && : >/proc/gpulab
  $MANAGE -e $L40S && idle
  check 'after their -e, what is stored comes back' as_before
  check '... with no run of ours beside theirs' prints 1 calls sriov-manage
  fault slow_manage=0

  check 'a pool' run mdevctl gpu set -p $L40S --prune
  reload no_types=1
  within 120 test -e $PCI/0000:01:04.0/nvidia
  check 'a pool whose functions offer no types is not restored' fails mdevctl wait --timeout 0
  check '... and set says why at once' fails mdevctl gpu set -p $L40S 4Q=1
  check '... which is the daemon' contains "$stderr" nvidia-vgpud
  fault no_types=0 && idle
  check '... and is restored once they do' run mdevctl wait --timeout 30

  move_to vfio-pci $FIRST
  check "doctor's advice for a function on vfio-pci runs" run sh -c "$(fix_for 'passthrough setup')"
  check '... and works' test -e $PCI/$FIRST/nvidia
}

plain_functions() {
  local holder node
  rmmod vfio-pci
  check 'set --bind vfio-pci loads the module' run mdevctl gpu set -p $INTEL --functions 2 --bind vfio-pci
  check '... binds the functions, and leaves autoprobe as it was' test "$(driver_of 0000:04:00.2) $(<$PCI/$INTEL/sriov_drivers_autoprobe)" = 'vfio-pci 1'
  check "... which libvirt then need not manage" contains "$(mdevctl gpu hostdev 0000:04:00.1)" "managed='no'"
  reload && idle
  check 'the binding comes back at boot' test "$(driver_of 0000:04:00.1) $(driver_of 0000:04:00.2)" = 'vfio-pci vfio-pci'
  check 'set --bind host' run mdevctl gpu set -p $INTEL --bind host
  check '... gives them to i915' is_on i915 0000:04:00.2

  # A container may have the node under another name.
  node=$(ls $PCI/0000:04:00.2/drm)
  mkdir -p /dev/container/dri && cp -a "/dev/dri/$node" /dev/container/dri/renderD128
  sleep 600 3</dev/container/dri/renderD128 &
  holder=$!
  check 'status' run mdevctl status -p $INTEL
  check '... names a holder of the render node' grep -q "^0000:04:00.2 .* sleep (pid $holder)$" <<<"$stdout"
  for words in 'set --bind vfio-pci' 'clear --disable'; do
    # shellcheck disable=SC2086 # These are several words.
    check "gpu $words fails under it" fails mdevctl gpu $words -p $INTEL
    check '... and names it' contains "$stderr" "process $holder"
  done
  kill $holder && wait $holder
  check 'clear --disable, once it has gone' run mdevctl gpu clear -p $INTEL --disable
  check '... turns the functions off' prints 0 functions_of $INTEL
}

# domain_with ID defines a domain around the element that hostdev prints.
domain_with() {
  printf "<domain type='qemu'><name>desk-7</name><memory unit='MiB'>32</memory><os><type machine='pc'>hvm</type></os>
    <devices><memballoon model='none'/>%s</devices></domain>" "$(mdevctl gpu hostdev "$1")" >domain.xml
  run virsh -q -c qemu:///system create --paused --validate domain.xml
}

# The page on GPUs tells what this shows.
under_libvirt() {
  printf '%s\n' 'user = "root"' 'group = "root"' 'security_driver = "none"' 'namespaces = []' 'cgroup_controllers = []' \
    'stdio_handler = "file"' 'swtpm_user = "root"' 'swtpm_group = "root"' >/etc/libvirt/qemu.conf
  useradd -r libvirt-qemu
  libvirtd -d
  mdevctl gpu set -p $L40S 4Q=1
  check "libvirt 9.0 refuses a function on NVIDIA's driver" not domain_with $FIRST
  check '... though it is not to manage it' contains "$stderr" 'must be manually detached'
  mdevctl gpu set -p $INTEL --functions 1 --bind vfio-pci
  check 'libvirt 9.0 starts a domain with a function on vfio-pci' domain_with 0000:04:00.1
  check '... which status names' contains "$(mdevctl status -p $INTEL)" desk-7
  virsh -q -c qemu:///system destroy desk-7
  kill "$(</run/libvirtd.pid)"
}

without_sriov() {
  mdevctl gpu clear --all >/dev/null
  reload intel_stock=1
  check 'a driver that cannot make functions fails set' fails mdevctl gpu set -p $INTEL
  check '... at once, with the reason' test "$(grep -c 'Trying again' <<<"$stderr") $(grep -c 'lacks SR-IOV' <<<"$stderr")" = '0 1'
  check '... which doctor then has too' contains "$(mdevctl doctor)" 'lacks SR-IOV'
  reload intel_off=1
  check 'one that allows none fails set' fails mdevctl gpu set -p $INTEL
  check '... for want of max_vfs' contains "$stderr" max_vfs
}

suite() {
  modprobe -a gpulab vfio_iommu_type1 && udevadm settle
  broken_off
  administrators
  plain_functions
  under_libvirt
  without_sriov
}
