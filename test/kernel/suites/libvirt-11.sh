# shellcheck shell=bash disable=SC2154
# guest: debian13
# needs: tarball
# seconds: 1500
# mdevctl-ts-node on the distribution's Node, driven by a libvirt that AppArmor confines.

before_boot() { :; }

# nodedev-update wants the device's name too.
redescribe() { describe "$@" && sed -i "s|<device>|&<name>$(name_of "$1")</name>|" device.xml; }
stores() { grep -q "\"$2\"" "/etc/mdevctl.d/$LAB/$1"; }

switch_to_ours() {
  store "$B" mtty mtty-1 auto
  store "$C" mtty mtty-1 auto
  check "Debian's mdevctl starts a device" run mdevctl start -u "$B"
  change_packages "ours installs over Debian's" install_package
  check '... with every file in place' prints '' dpkg --verify mdevctl-ts-node
  check "... and satisfies libvirt's dependency" run apt-get -qq check
  for program in /usr/{bin,sbin}/{mdevctl,lsmdev}; do
    check "$program is ours" prints "${program##*/} $(dpkg-query -W -f='${Version}' mdevctl-ts-node)" "$program" --version
  done
  run env NODE_DEBUG=mdevctl mdevctl list
  check "it has a code cache for Debian's Node" test "$status$stderr" = 0
  check_hardened
}

# A versioned callout, which libvirt's live update needs.
install_callout() {
  install /dev/stdin /usr/lib/mdevctl/scripts.d/callouts/live <<'EOF'
#!/bin/sh
[ "$2" = mlab-one ] || exit 2
case $4/$6 in
  get/capabilities)
    echo '{"supports": {"version": 2, "events": ["pre", "post", "notify", "get", "live"],
      "actions": ["start", "stop", "define", "undefine", "modify", "attributes", "capabilities"]}}'
    ;;
  live/modify) cat >/run/live-change ;;
esac
EOF
}

node_devices() {
  local name
  name=$(name_of "$A")
  describe "$A" one
  check 'nodedev-define' run nodedev define device.xml
  check '... stores the definition' prints "$A $LAB mlab-one manual" mdevctl list -d -u "$A"
  check 'nodedev-start' run nodedev start "$name"
  check '... writes the attribute' prints '4:one\n' cat "$DEVICES/$A/vendor/log"
  check '... and libvirt lists it as active' within 120 listed "$A"
  check 'nodedev-autostart' run nodedev autostart "$name"
  check '... as libvirt reads back' within 120 autostarts "$A"

  redescribe "$A" two
  check 'nodedev-update --config' run nodedev update "$name" device.xml --config
  check '... changes the definition' stores "$A" two
  redescribe "$A" three
  check 'nodedev-update --live fails without a callout' fails nodedev update "$name" device.xml --live
  check '... and shows our reason' contains "$stderr" 'callout'
  install_callout
  check 'nodedev-update --live' run nodedev update "$name" device.xml --live
  check '... reaches the callout' grep -q three /run/live-change
  check '... and leaves the definition' stores "$A" two
  redescribe "$A" four
  check 'nodedev-update --live --config' run nodedev update "$name" device.xml --live --config
  check '... reaches the callout' grep -q four /run/live-change
  check '... and changes the definition' stores "$A" four
  rm /usr/lib/mdevctl/scripts.d/callouts/live

  check 'nodedev-destroy' run nodedev destroy "$name"
  check '... stops it' not running "$A"
  check '... and libvirt lists it as inactive' within 120 listed "$A" --inactive
  check 'nodedev-undefine' run nodedev undefine "$name"
  check '... removes the file' test ! -e "/etc/mdevctl.d/$LAB/$A"
  describe "$D" five
  check 'nodedev-create' run nodedev create device.xml
  check '... starts a transient device' prints "$D $LAB mlab-one manual" mdevctl list -u "$D"
  check 'AppArmor has denied nothing of ours' not denied '.*mdevctl.*'
  run mdevctl doctor
  check '... and doctor has nothing to say of it' not contains "$stdout" AppArmor
}

# cure WHAT UUID, for an mdevctl in /usr/local/bin, which comes first on libvirt's PATH.
cure() {
  local target
  target=$(readlink -f /usr/local/bin/mdevctl)
  describe "$2" six
  check "the stock profile keeps libvirt from $1" fails nodedev define device.xml
  check '... by the path that the link leads to' within 20 denied "$target"
  run mdevctl doctor
  check '... as doctor reports' contains "$stdout" "$target: libvirt's AppArmor profile"
  check "doctor's cure runs" run sh -c "$(sed -n 's/^  fix: \(.*apparmor_parser\)/\1/p' <<<"$stdout")"
  run mdevctl doctor
  check '... and satisfies doctor' not contains "$stdout" AppArmor
  check '... and then nodedev-define works, with no restart' run nodedev define device.xml
  check '... and stores the definition' stores "$2" six
}

outside_the_profile() {
  local modules=/usr/local/lib/node_modules/mdevctl-ts
  cp -a --parents /usr/bin/mdevctl{,-ts} /usr/share/mdevctl-ts /tmp && cp -a /tmp/usr/. /usr/local/
  cure /usr/local "${E%?}1"
  mkdir -p $modules && tar -xzf /job/npm.tgz -C $modules --strip-components=1
  ln -sf $modules/bin/mdevctl /usr/local/bin/mdevctl
  cure "npm's directory" "${E%?}2"
  rm /usr/local/bin/mdevctl*
}

suite() {
  modprobe -a mtty mlab
  # Otherwise the installed udev rule may see the parents late, and start devices that were stored meanwhile.
  udevadm settle
  systemctl is-system-running --wait >/dev/null
  switch_to_ours
  check 'libvirt sees the parent' within 120 knows_parent
  check '... and is confined' prints 'libvirtd (enforce)' cat "/proc/$(pgrep -x libvirtd)/attr/current"
  node_devices
  outside_the_profile

  rm /var/cache/mdevctl-ts/version
  dpkg-trigger --by-package nodejs /usr/bin/node && package_tool dpkg --triggers-only -a
  check 'a change of Node renews the code cache' prints "$(node --version)" cat /var/cache/mdevctl-ts/version
  change_packages "Debian's installs over ours" go_back
  check '... and is the one that runs' prints 'mdevctl 1.4.0' mdevctl --version
  check '... and nothing of ours is left' prints '' find /usr/{bin,sbin,share} /var/cache -maxdepth 1 -name 'mdevctl-ts*'
}
