# shellcheck shell=bash disable=SC2154
# seconds: 1500
# Devices come up at boot and whenever a parent appears.

UNIT=mdevctl-autostart@$LAB.service

# mtty registers before udev runs, as a driver in the initramfs does.
before_boot() {
  install_package || return
  store "$A" mtty mtty-1 auto
  store "$B" mtty mtty-1 manual
  modprobe mtty
}

idle() { udevadm settle && within 90 not systemctl -q is-active 'mdevctl-autostart@*'; }
# journalctl fails while the unit has never run.
journal() {
  journalctl --sync
  journalctl -q -o cat -u "$UNIT" --cursor-file=/tmp/cursor || true
}
waiting() { contains "$(journal)" "Waiting up to ${1:-60} s"; }
# A run that a restart replaces leaves the unit failed for a moment, with the job for the next one queued.
has_given_up() { [[ $(systemctl show -P ActiveState,Job "$UNIT" | xargs) == failed ]]; }
get_ready() { echo 0 >/sys/module/mlab/parameters/ready_after; }
milliseconds() { echo $((${EPOCHREALTIME/./} / 1000)); }

registration_and_reload() {
  local began
  store "$C" "$LAB" mlab-one auto '{"vendor/setting": "on"}'
  store "$D" "$LAB" mlab-one manual
  began=$(milliseconds)
  modprobe mlab && udevadm settle
  check 'an auto device is there once udev has settled' running "$C"
  echo "From modprobe to a running device: $(($(milliseconds) - began)) ms"
  idle
  check '... with its attributes' prints '3:on\n' cat "$DEVICES/$C/vendor/log"
  check '... and a manual one does not' not running "$D"
  rmmod mlab && modprobe mlab && udevadm settle
  check 'it starts again when the driver is reloaded' running "$C"
  check 'none of that has needed a unit' test -z "$(started_units)"
}

late_parent() {
  rmmod mlab && journal >/dev/null && modprobe mlab ready_after=600
  check 'a run waits for a parent that is not ready' within 60 waiting
  check '... and holds up no job' prints '' systemctl list-jobs --no-legend
  check '... while the device is down' not running "$C"
  get_ready
  check 'the device starts once the parent is ready' within 60 running "$C"
  idle
  check 'no unit has failed so far' prints '' systemctl list-units --failed --no-legend 'mdevctl*'
}

failure_for_good() {
  store "$E" "$LAB" mlab-one auto '{"vendor/setting": "bad"}'
  rmmod mlab && journal >/dev/null && modprobe mlab
  check 'a run keeps trying a device that fails' within 60 waiting
  check '... having started the other' running "$C"
  rmmod mlab && modprobe mlab
  check 'a reload during that wait starts the other again' within 30 running "$C"
  check 'the unit fails in the end' within 120 has_given_up
  run systemctl --failed --no-legend
  check '... and is listed as failed' contains "$stdout" "$UNIT"
  run journal
  check '... with the reason once in the journal' test "$(grep -c 'refused the value "bad"' <<<"$stdout")" = 1
  store "$E" "$LAB" mlab-one auto
  systemctl restart "$(systemd-escape --template=mdevctl-autostart@.service "$LAB")"
  check 'restarting the unit starts the mended device' within 60 running "$E"
  idle
  rm "/etc/mdevctl.d/$LAB/$E"
}

parent_names() {
  local names=(0000:3b:00.0 0.0.0100 matrix soc-gpu@1) index
  for index in "${!names[@]}"; do store "${A%?}$index" "${names[index]}" mlab-one auto; done
  rmmod mlab && modprobe mlab names="$(IFS=, && echo "${names[*]}")"
  for index in "${!names[@]}"; do
    check "the name ${names[index]} survives escaping" within 90 running "${A%?}$index"
  done
  idle
}

# This uses the drop-in that docs/autostart.md gives.
longer_wait() {
  mkdir /etc/systemd/system/mdevctl-autostart@.service.d
  printf '[Service]\nExecStart=\nExecStart=/usr/bin/mdevctl start-parent-mdevs %%I --wait 300\n' \
    >/etc/systemd/system/mdevctl-autostart@.service.d/override.conf
  systemctl daemon-reload
  rmmod mlab && modprobe mlab ready_after=600
  check 'a drop-in lengthens the wait' within 60 waiting 300
  get_ready
  check '... which ends when the parent is ready' within 60 running "$C"
  idle
}

many_parents() {
  local units
  rm -r /etc/systemd/system/mdevctl-autostart@.service.d && systemctl daemon-reload
  units=$(started_units)
  modprobe mmany parents=256
  check '256 parents without definitions settle' udevadm settle
  check '... and start no unit' test "$(started_units)" = "$units"
  rmmod mmany && store_many 256
  watch_processes modprobe mmany parents=256
  check 'with definitions, every device comes up' test "$(find "$DEVICES" -name '00000000-*' | wc -l)" = 256
  # A parent whose turn does not come in time gets its unit, which a busy machine can bring about.
  check '... from a few processes at most' test "$most_processes" -le 4
}

suite() {
  check 'an auto device starts on coldplug' within 60 running "$A"
  idle
  check '... and a manual one does not' not running "$B"
  check 'systemd-analyze accepts the units' run systemd-analyze verify --man=no mdevctl-{autostart@mtty,gpu@x,ready}.service
  check '... without a remark on them' not contains "$stdout$stderr" mdevctl
  registration_and_reload
  late_parent
  failure_for_good
  parent_names
  longer_wait
  many_parents
}
