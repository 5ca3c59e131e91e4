# shellcheck shell=bash disable=SC2154
# Switching from Debian's package and back keeps every definition and running device.

before_boot() { package_tool dpkg -i /job/upstream.deb; }

snapshot() { ls -i "$DEVICES" && find /etc/mdevctl.d -type f -exec sha256sum {} + | sort; }
unchanged() { [[ $(snapshot) == "$before" ]]; }

# apt removes ours to make way. It is given no sources, whose indexes would take minutes to read here.
go_back() {
  package_tool apt-get -y -o Dir::Etc::SourceList=/dev/null -o Dir::Etc::SourceParts=/nonexistent install /job/upstream.deb
}

suite() {
  modprobe -a mtty mlab
  check "Debian's mdevctl is installed" prints 'mdevctl 1.2.0' mdevctl --version
  run mdevctl define -u "$A" -p "$LAB" -t mlab-one
  run mdevctl modify -u "$A" --addattr vendor/setting --value theirs
  run mdevctl define -u "$B" -p mtty -t mtty-1 --auto
  check '... and starts a device' run mdevctl start -u "$B"

  before=$(snapshot)
  check 'ours installs over it' install_package
  check '... and keeps everything' unchanged
  check '... and replaces it' not contains "$(dpkg-query -W -f='${Status}' mdevctl 2>&1)" 'ok installed'
  check '... with every file in place' prints '' dpkg --verify mdevctl-ts
  for program in /usr/{bin,sbin}/{mdevctl,lsmdev}; do
    run "$program" --version
    check "$program is ours" test "$stdout" = "${program##*/} $(dpkg-query -W -f='${Version}' mdevctl-ts)"
  done
  check "ours lists Debian's definitions" prints \
    "$A $LAB mlab-one manual"$'\n'"$B mtty mtty-1 auto (active)" mdevctl list -d
  check '... and starts one' run mdevctl start -u "$A"
  check '... with its attribute' prints '7:theirs\n' cat "$DEVICES/$A/vendor/log"
  run mdevctl define -u "$C" -p "$LAB" -t mlab-one
  run mdevctl modify -u "$C" --addattr vendor/setting --value 'ours "é"'

  before=$(snapshot)
  check 'ours upgrades' install_package
  check '... and keeps everything' unchanged
  check "Debian's installs over ours" go_back
  check '... and is the one that runs' prints 'mdevctl 1.2.0' mdevctl --version
  check '... and keeps everything' unchanged
  check '... and leaves no rule of ours' test ! -e /usr/lib/udev/rules.d/60-mdevctl-autostart.rules
  check "Debian's lists our definition" run mdevctl list -d -u "$C"
  check '... correctly' contains "$stdout" "$C $LAB mlab-one manual"
  check '... and starts it' run mdevctl start -u "$C"
  check '... with its attribute' contains "$(<"$DEVICES/$C/vendor/log")" '9:ours'

  before=$(snapshot)
  check 'ours installs again' install_package
  check 'ours is purged' package_tool dpkg --purge mdevctl-ts
  check '... and keeps everything' unchanged
  check '... and is gone' test ! -e /usr/bin/mdevctl
}
