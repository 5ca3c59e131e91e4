# shellcheck shell=bash disable=SC2034,SC2154
# guest: debian13-pair
# seconds: 1500
# A running VM moves to a host whose pool is at another address, under libvirt 11 and AppArmor.

HERE=0000:01:00.0 THERE=0000:02:00.0
PCI=/sys/bus/pci/devices
# shellcheck source=/dev/null
source /job/gpu-checks.sh && source /job/vm-checks.sh && source /job/pair-checks.sh

before_boot() { install_package && install_hook && link_hosts; }

make_pool() { modprobe gpulab && systemctl is-system-running --wait >/dev/null && mdevctl gpu set -p "$1"; }
fill_second_host() { make_pool $THERE && mdevctl gpu take -t 48Q --owner batch; }
has_claims() { [[ $(find /run/mdevctl-claims -type f | wc -l) == "$1" ]]; }
migrate() { allow_pause desk-7 && virt migrate --live --persistent --undefinesource desk-7 qemu+tcp://host2/system; }

suite() {
  local second
  on_host2 fill_second_host &
  second=$!
  check 'the first host has a pool' run make_pool $HERE
  define_vm desk-7
  check 'vm set' run mdevctl vm set desk-7 L40S-4Q
  check 'the VM starts' run virt start desk-7
  check '... on the first host' has_vgpus "$HERE 1150 held"
  check '... under a claim' has_claims 1
  check 'the second host has a pool that is full' wait $second

  check 'a migration fails without room' fails migrate
  check '... with our reason' contains "$stderr" L40S-4Q
  check '... and the VM runs on' prints running virt domstate desk-7
  check '... with its vGPU' has_vgpus "$HERE 1150 held"

  on_host2 mdevctl gpu release --owner batch
  check 'with room, the VM migrates' run migrate
  check '... runs on the second host' prints running on_host2 virt domstate desk-7
  check "... with a vGPU of that host's pool" on_host2 has_vgpus "$THERE 1150 held"
  check '... and leaves no vGPU behind' within 120 has_vgpus ''
  check '... nor a claim' within 120 has_claims 0
}
