# shellcheck shell=bash disable=SC2034,SC2154
# Debian 12's kernel and libvirt, over this machine's own files, systemd included. It boots once, and has no Node.

PACKAGE=mdevctl-ts
# libvirt is unpacked into the guest alone, so this machine needs its libraries but never runs its daemon.
NEEDS=(qemu-system-x86 busybox-static cpio kmod gcc libc6-dev make xz-utils libelf1 systemd udev libatomic1
  libacl1 libapparmor1 libcap-ng0 libcurl3-gnutls libdevmapper1.02.1 libglib2.0-0 libnl-3-200 libnuma1
  libpciaccess0 libsasl2-2 libssh2-1 libtirpc3 libxml2 libreadline8)

download() {
  local abi version
  ((EUID != 0)) || apt-get -qq update
  abi=$(apt-cache depends linux-image-amd64 | sed -n 's/.*Depends: linux-image-\(.*\)-amd64/\1/p')
  version=$(apt-cache policy linux-image-amd64 | sed -n 's/ *Candidate: //p')
  apt-get -qq -o APT::Sandbox::User=root download \
    "linux-image-$abi-amd64" "linux-headers-$abi-"{amd64,common} linux-{kbuild,source}-6.1="$version" \
    libvirt0 libvirt-clients libvirt-daemon libvirt-daemon-driver-qemu libvirt-daemon-system libvirt-daemon-system-systemd \
    dmidecode libparted2 libpcap0.8 libssh-4 libyajl2 mdevctl
  mv mdevctl_*.deb upstream.deb
}

make_layer() {
  local modules=$PWD/layer/usr/lib/modules/$release package
  mkdir -p "$modules/extra" layer/etc/libvirt layer/usr/local/bin libvirt/{lib,sbin,bin}
  cp source/*.ko "$modules/extra/"
  (cd "kernel/lib/modules/$release" && cp -r --parents modules.{builtin,builtin.modinfo,order} \
    kernel/drivers/{vfio,virtio,pci/pci-pf-stub.ko} kernel/virt kernel/net/9p kernel/fs/{9p,netfs,fscache,overlayfs,autofs} "$modules/")
  /sbin/depmod -b layer/usr "$release"
  for package in "$downloads"/{lib,dmidecode}*.deb; do dpkg-deb -x "$package" libvirt; done
  # A real /lib in the layer would hide this machine's link to /usr/lib.
  cp -a libvirt/usr/. libvirt/{lib,sbin,bin} layer/usr/
  gcc -O -o layer/usr/local/bin/vfio-hold "$here/guest/vfio-hold.c"
}

assemble() {
  unpack_kernel
  gather_drivers source
  make -s -j2 -C "$headers" M="$PWD/source" CONFIG_DEBUG_INFO_BTF_MODULES= modules
  make_layer
  install -D /bin/busybox initramfs/bin/busybox
  install "$here/guest/init-debian12" initramfs/init
  pack_initramfs layer/usr virtio_pci 9pnet_virtio 9p overlay
  cp "$downloads/upstream.deb" .
  rm -r kernel source libvirt initramfs
}

boot() {
  emulate x86_64 -cpu qemu64 -no-reboot "${HARDWARE[@]}" -append "console=ttyS0 $KERNEL_ARGUMENTS" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    -virtfs "local,path=$image/layer,mount_tag=layer,security_model=none,readonly=on"
}
