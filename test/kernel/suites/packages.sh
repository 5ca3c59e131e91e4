# shellcheck shell=bash disable=SC2154
# needs: previous
# From Debian's package to our last release, to this one and back, every definition and device stays as it is.

before_boot() { package_tool dpkg -i /job/upstream.deb; }

suite() {
  modprobe -a mtty mlab
  # Otherwise the installed udev rule may see the parents late, and start devices that were stored meanwhile.
  udevadm settle
  check "Debian's mdevctl is installed" prints 'mdevctl 1.2.0' mdevctl --version
  run mdevctl define -u "$A" -p "$LAB" -t mlab-one
  run mdevctl modify -u "$A" --addattr vendor/setting --value theirs
  run mdevctl define -u "$B" -p mtty -t mtty-1 --auto
  check '... and starts a device' run mdevctl start -u "$B"
  store "$D" mtty mtty-1 auto

  change_packages 'our last release installs over it' package_tool dpkg -i /job/previous.deb
  check '... and is the one that runs' prints 'mdevctl 1.6.0' mdevctl --version
  check '... and starts a device' run mdevctl start -u "$E" -p "$LAB" -t mlab-one
  change_packages 'this release upgrades it' install_package
  check '... and stops that device' run mdevctl stop -u "$E"
  check "Debian's is gone" not contains "$(dpkg-query -W -f='${Status}' mdevctl 2>&1)" 'ok installed'
  check 'every file of ours is in place' prints '' dpkg --verify mdevctl-ts
  for program in /usr/{bin,sbin}/{mdevctl,lsmdev}; do
    run "$program" --version
    check "$program is ours" test "$stdout" = "${program##*/} $(dpkg-query -W -f='${Version}' mdevctl-ts)"
  done
  check "ours lists Debian's definitions" prints \
    "$A $LAB mlab-one manual"$'\n'"$B mtty mtty-1 auto (active)"$'\n'"$D mtty mtty-1 auto" mdevctl list -d
  check '... and starts one' run mdevctl start -u "$A"
  check '... with its attribute' prints '7:theirs\n' cat "$DEVICES/$A/vendor/log"
  run mdevctl define -u "$C" -p "$LAB" -t mlab-one
  run mdevctl modify -u "$C" --addattr vendor/setting --value 'ours "é"'
  check_hardened

  change_packages "Debian's installs over ours" go_back
  check '... and is the one that runs' prints 'mdevctl 1.2.0' mdevctl --version
  check '... and leaves no link of ours' prints '' find /usr/bin /usr/sbin -lname '*mdevctl-ts'
  check '... and leaves no rule of ours' test ! -e /usr/lib/udev/rules.d/60-mdevctl-autostart.rules
  check "Debian's lists our definition" run mdevctl list -d -u "$C"
  check '... correctly' contains "$stdout" "$C $LAB mlab-one manual"
  check '... and starts it' run mdevctl start -u "$C"
  check '... with its attribute' contains "$(<"$DEVICES/$C/vendor/log")" '9:ours'
}
