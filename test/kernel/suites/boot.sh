# shellcheck shell=bash disable=SC2154
# guest: debian13
# boots: 2
# seconds: 1500
# Real boots, in which a real VM that libvirt starts by itself needs a device whose parent is slow.

UNITS=/etc/systemd/system

# add_unit NAME COMMAND [LINE]
add_unit() {
  printf '[Unit]\n%s\n[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=%s\n' "${3:-}" "$2" >"$UNITS/$1.service"
  ln -s "../$1.service" $UNITS/multi-user.target.wants/
}

before_boot() {
  install_package || return
  store "$A" mtty mtty-1 auto
  store "$B" mtty mtty-1 auto
  echo mtty >/etc/modules-load.d/mtty.conf
  # The parent refuses devices for 40 s from when its driver is loaded.
  echo 'install mtty cut -d . -f 1 /proc/uptime >/run/loaded; /usr/sbin/modprobe --ignore-install mtty' >/etc/modprobe.d/mtty.conf
  install /dev/stdin /usr/lib/mdevctl/scripts.d/callouts/slow <<'EOF'
#!/bin/sh
[ "$4/$6" = pre/start ] || exit 0
IFS=. read -r now _ </proc/uptime
read -r loaded </run/loaded
[ $((now - loaded)) -ge 40 ]
EOF
  for unit in virtqemud pve-guests pve-ha-lrm; do add_unit $unit "/usr/bin/test -e $DEVICES/$A"; done
  add_unit own-vm "/usr/bin/test -e $DEVICES/$A" After=mdevctl-ready.service

  mkdir -p /etc/libvirt/qemu/autostart
  echo "<domain type='qemu'><name>desk-7</name><uuid>$E</uuid><memory unit='MiB'>32</memory><os><type>hvm</type></os>
    <devices><hostdev mode='subsystem' type='mdev' model='vfio-pci'><source><address uuid='$A'/></source></hostdev></devices>
    </domain>" >/etc/libvirt/qemu/desk-7.xml
  ln -s ../desk-7.xml /etc/libvirt/qemu/autostart/
}

# seconds_at UNIT EVENT, from the start of the boot.
seconds_at() { echo $(($(systemctl show -P "$2TimestampMonotonic" "$1") / 1000000)); }
waited() { echo $(($(seconds_at mdevctl-ready ExecMainExit) - $(seconds_at mdevctl-ready ExecMainStart))); }
vm_runs() { [[ $(virsh -q domstate desk-7) == running ]]; }

vms_find_their_devices() {
  systemctl is-system-running --wait >/dev/null
  echo "The wait took $(waited) s"
  check "libvirt's autostart VM runs" within 180 vm_runs
  for unit in libvirtd libvirt-guests virtqemud pve-guests pve-ha-lrm own-vm; do
    check "$unit starts after the wait" test "$(seconds_at $unit InactiveExit)" -ge "$(seconds_at mdevctl-ready ExecMainExit)"
    check '... and has not failed' not systemctl -q is-failed $unit
  done
  for unit in systemd-user-sessions getty@tty1; do
    check "$unit does not wait" test "$(seconds_at $unit ActiveEnter)" -lt "$(seconds_at mdevctl-ready ExecMainExit)"
  done
}

slow_parent() {
  local invocation
  vms_find_their_devices
  run journalctl -b -q -o cat -u mdevctl-ready
  check 'the wait ended when the parent was ready' not contains "$stdout" 'limit'
  # One second for the rounding of both clocks.
  check '... and no sooner' test "$(seconds_at mdevctl-ready ExecMainExit)" -ge $(($(</run/loaded) + 39))
  run mdevctl status
  check 'status names the VM' grep -q "^$A .* desk-7 (pid" <<<"$stdout"
  check 'stop refuses' fails mdevctl stop -u "$A"
  check '... and names it too' contains "$stderr" 'VM desk-7'

  invocation=$(systemctl show -P InvocationID mdevctl-ready)
  run mdevctl stop -u "$B"
  check 'libvirt restarts' run systemctl restart libvirtd
  check '... and answers' vm_runs
  check 'the package is installed again' install_package
  check 'neither has started the stopped device' not running "$B"
  check '... nor waited again' prints "$invocation" systemctl show -P InvocationID mdevctl-ready
  virsh -q destroy desk-7

  rm /usr/lib/mdevctl/scripts.d/callouts/slow
  store "$C" mtty no-such-type auto
}

bad_definition() {
  vms_find_their_devices
  run journalctl -b -q -o cat -u mdevctl-ready
  check 'the wait ends at its limit, and says for what' contains "$stdout" "limit of 60 s: $C"
  rm -r /etc/mdevctl.d/mtty/*
  systemctl restart mdevctl-ready
  check 'with nothing stored, it is skipped' prints no systemctl show -P ConditionResult mdevctl-ready
}

suite() { if ((BOOT == 1)); then slow_parent; else bad_definition; fi; }
