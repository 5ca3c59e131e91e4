# shellcheck shell=bash disable=SC2154
# The commands against the kernel's own sysfs.

life_cycle() {
  check 'the host has no Node' not command -v node
  check 'types works' run mdevctl types
  check 'types shows the sample driver' contains "$stdout" $'mtty\n  mtty-1\n    Available instances: 24'

  check 'define by type name' run mdevctl define -u "$A" -p mtty -t 'Dual port serial'
  check 'modify' run mdevctl modify -u "$A" --auto
  check 'start' run mdevctl start -u "$A"
  check 'define' run mdevctl define -u "$B" -p "$LAB" -t mlab-one
  run mdevctl modify -u "$B" --addattr vendor/setting --value 0x0a
  run mdevctl modify -u "$B" --addattr vendor/setting --value ''
  check 'start with attributes' run mdevctl start -u "$B"
  check 'each value is one write with a newline' prints $'5:0x0a\\n\n1:\\n' cat "$DEVICES/$B/vendor/log"
  check 'list' prints "$B $LAB mlab-one manual (defined)"$'\n'"$A mtty mtty-2 auto (defined)" mdevctl list
  check 'an unprivileged user can list' run setpriv --reuid=65534 --regid=65534 --clear-groups lsmdev -dv
  check 'an unprivileged user cannot stop' fails setpriv --reuid=65534 --regid=65534 --clear-groups mdevctl stop -u "$A"
  check '... and is told to be root' contains "$stderr" root
  check 'a running UUID cannot start elsewhere' fails mdevctl start -u "$A" -p "$LAB" -t mlab-one
  check '... in words that no Ansible role takes for success' contains "$stderr" 'Device exists under different parent'
  check 'doctor finds nothing' run mdevctl doctor
  check '... and says so' contains "$stdout" 'All is well'
  for uuid in "$A" "$B"; do check 'stop' run mdevctl stop -u "$uuid"; done

  run mdevctl modify -u "$B" --addattr vendor/setting --value bad
  check 'a refused attribute fails the start' fails mdevctl start -u "$B"
  check '... and rolls it back' not running "$B"
  store "$B" "$LAB" mlab-one manual '{"vendor/log": "x"}'
  check 'a read-only attribute fails the start' fails mdevctl start -u "$B"
  check '... and rolls it back' not running "$B"
  for uuid in "$A" "$B"; do check 'undefine' run mdevctl undefine -u "$uuid"; done
  check 'nothing is left' prints '' mdevctl list -d
}

in_use() {
  local holder
  for mode in whole devonly; do
    echo "$A" >/sys/class/mdev_bus/mtty/mdev_supported_types/mtty-1/create
    : >/tmp/holding
    vfio-hold "$A" $mode >/tmp/holding &
    holder=$!
    within 20 test -s /tmp/holding
    check "stop of a device in use ($mode) fails" fails mdevctl stop -u "$A"
    check '... naming the holder' contains "$stderr" "process $holder (vfio-hold)"
    check '... and leaves it running' running "$A"
    (sleep 6 && kill $holder) &
    if [[ $mode == whole ]]; then
      check 'stop succeeds once the holder lets go' run mdevctl stop -u "$A"
    else
      check 'stop --force waits in the kernel for the holder' run mdevctl stop -u "$A" --force
    fi
    check '... and the device is gone' not running "$A"
    wait
  done
}

apply_all_or_nothing() {
  host_file() {
    echo "[{\"$LAB\": [{\"$B\": {\"mdev_type\": \"mlab-one\", \"start\": \"auto\"}},
      {\"$C\": {\"mdev_type\": \"mlab-one\", \"start\": \"auto\", \"attrs\": [{\"vendor/setting\": \"$1\"}]}}]}]" >host.json
  }
  snapshot() { ls "$DEVICES" && find /etc/mdevctl.d -type f -exec sha256sum {} + | sort; }
  local before
  store "$A" mtty mtty-2 auto
  store "$B" "$LAB" mlab-one manual
  run mdevctl start -u "$A"
  before=$(snapshot)
  host_file bad
  check 'apply fails at its last step' fails mdevctl apply host.json --prune
  check '... after the others were made' contains "$stdout" "start $B $LAB"
  check '... and the host is as it was' test "$(snapshot)" = "$before"
  host_file good
  check 'apply succeeds' run mdevctl apply host.json --prune
  check '... and the new devices run' running "$B" "$C"
  check '... and the pruned one does not' not running "$A"
  check 'a second apply changes nothing' prints '' mdevctl apply host.json --prune
}

full_disk() {
  mount -t tmpfs -o size=16k full /etc/mdevctl.d
  store "$D" mtty mtty-1 manual
  cp "/etc/mdevctl.d/mtty/$D" /tmp/before
  cat /dev/zero >/etc/mdevctl.d/.filler 2>/dev/null
  check 'modify on a full disk fails' fails mdevctl modify -u "$D" --auto
  check '... and the definition is whole' cmp /tmp/before "/etc/mdevctl.d/mtty/$D"
  check '... with nothing beside it' test "$(ls -A /etc/mdevctl.d/mtty)" = "$D"
}

suite() {
  modprobe -a mtty mlab vfio_iommu_type1
  udevadm settle
  within 60 not systemctl -q is-active 'mdevctl-autostart@*'
  life_cycle
  in_use
  apply_all_or_nothing
  full_disk
}
