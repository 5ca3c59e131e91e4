# shellcheck shell=bash disable=SC2154
# guest: s390x
# A device's whole life, with a callout, on a big-endian machine and IBM's vfio_ccw driver.

PARENT=0.0.0000
TYPE=vfio_ccw-io

install_callout() {
  install /dev/stdin /usr/lib/mdevctl/scripts.d/callouts/ccw <<'EOF'
#!/bin/sh
[ "$2" = vfio_ccw-io ] || exit 2
[ "$4" = get ] || echo "$4/$6/$8 $(cat)" >>/run/calls
[ "$4/$6" != pre/start ] || [ ! -e /run/veto ] || { echo 'the subchannel is reserved' >&2; exit 1; }
EOF
}

# Whether the callout has had exactly these calls since the last look.
called() {
  local calls
  calls=$(cut -d ' ' -f 1 /run/calls | xargs)
  rm /run/calls
  [[ $calls == "$*" ]]
}

suite() {
  check 'the machine is big-endian' prints 's390x BE' node -p 'process.arch + " " + os.endianness()'
  run env NODE_DEBUG=mdevctl mdevctl types
  check "types shows IBM's driver" contains "$stdout" "$PARENT"$'\n'"  $TYPE"$'\n    Available instances: 1'
  check '... from a code cache made here, with nothing on stderr' test -z "$stderr"
  install_callout

  check 'define' run mdevctl define -u "$A" -p $PARENT -t $TYPE
  check '... gives the callout the definition' grep -q "\"mdev_type\":\"$TYPE\"" /run/calls
  check '... before and after' called pre/define/none post/define/success
  check 'modify' run mdevctl modify -u "$A" --auto
  check '... with the callout' called pre/modify/none post/modify/success
  touch /run/veto
  check 'the callout can veto a start' fails mdevctl start -u "$A"
  check '... and its reason is shown' contains "$stderr" 'the subchannel is reserved'
  check '... and the device is down' not running "$A"
  rm /run/veto /run/calls

  check 'start-parent-mdevs' run mdevctl start-parent-mdevs $PARENT
  check '... with the callout' called pre/start/none post/start/success
  check '... binds the device to the driver' prints /sys/bus/mdev/drivers/vfio_ccw_mdev readlink -f "$DEVICES/$A/driver"
  check 'lsmdev' prints "$A $PARENT $TYPE auto (defined)" lsmdev
  check 'a second device does not fit' fails mdevctl start -u "$B" -p $PARENT -t $TYPE
  check '... and is told why' contains "$stderr" 'no available instances'
  rm -f /run/calls

  check 'stop' run mdevctl stop -u "$A"
  check '... with the callout' called pre/stop/none post/stop/success
  check '... removes the device' not running "$A"
  check 'undefine' run mdevctl undefine -u "$A"
  check '... with the callout' called pre/undefine/none post/undefine/success
  check 'nothing is left' prints '' mdevctl list -d
}
