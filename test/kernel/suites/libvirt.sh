# shellcheck shell=bash disable=SC2154
# libvirt drives mdevctl, and notices no difference.

suite() {
  modprobe mlab
  # Node devices need no hypervisor, and its driver would keep libvirtd from starting until it is set up.
  rm /usr/lib/*/libvirt/connection-driver/libvirt_driver_qemu.so
  libvirtd -d
  check 'libvirt sees the parent' within 120 knows_parent

  describe "$A" one
  check 'nodedev-define' run nodedev define device.xml
  check '... stores the definition' prints "$A $LAB mlab-one manual" mdevctl list -d
  check 'nodedev-start' run nodedev start "$(name_of "$A")"
  check '... writes the attribute' prints '4:one\n' cat "$DEVICES/$A/vendor/log"
  check '... and libvirt lists it as active' within 60 listed "$A"
  check 'nodedev-autostart' run nodedev autostart "$(name_of "$A")"
  check '... makes it auto' prints "$A $LAB mlab-one auto (active)" mdevctl list -d
  check '... as libvirt reads back' within 60 autostarts "$A"
  check 'nodedev-destroy' run nodedev destroy "$(name_of "$A")"
  check '... stops it' not running "$A"
  check '... and libvirt lists it as inactive' within 60 listed "$A" --inactive

  echo '{"mdev_type": ' >"/etc/mdevctl.d/$LAB/$C"
  check 'a definition is added behind its back' run mdevctl define -u "$D" -p "$LAB" -t mlab-one
  check 'libvirt lists it, with a corrupt file beside it' within 60 listed "$D" --inactive
  check '... and still lists the other' listed "$A" --inactive
  check '... but not the corrupt one' not listed "$C" --all

  check 'nodedev-undefine' run nodedev undefine "$(name_of "$A")"
  check '... removes the file' test ! -e "/etc/mdevctl.d/$LAB/$A"
  describe "$B" two
  check 'nodedev-create' run nodedev create device.xml
  check '... starts a transient device' prints "$B $LAB mlab-one manual" mdevctl list
  describe "$E" bad
  check 'nodedev-create fails for a refused attribute' fails nodedev create device.xml
  check '... and shows our reason' contains "$stderr" 'refused the value "bad"'
}
