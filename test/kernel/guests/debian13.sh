# shellcheck shell=bash disable=SC2034,SC2154
# A whole Debian 13 on a disk of its own, which lasts through a suite's reboots: Linux 6.12, systemd, AppArmor, libvirt
# 11, QEMU, Node 20, and Debian's mdevctl until a suite installs ours. Making it needs root.

PACKAGE=mdevctl-ts-node
NEEDS=(qemu-system-x86 mmdebstrap debian-archive-keyring e2fsprogs xz-utils)

# shellcheck disable=SC2016 # mmdebstrap expands these.
download() {
  mmdebstrap --quiet --variant=apt --dpkgopt=force-unsafe-io --dpkgopt='path-exclude=/usr/share/locale/*' \
    --include='linux-image-amd64 linux-headers-amd64 initramfs-tools zstd systemd-sysv udev dbus apparmor procps iproute2
      libvirt-daemon-system libvirt-clients libvirt-daemon-driver-nodedev libvirt-daemon-driver-qemu
      qemu-system-x86 nodejs mdevctl gcc libc6-dev make' \
    --essential-hook='mkdir -p "$1/etc/initramfs-tools"; cd "$1/etc/initramfs-tools"; mkdir conf.d
      echo MODULES=list >conf.d/guest' \
    --customize-hook='cd "$1"; APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get -qq download linux-source-6.12 mdevctl' \
    trixie root "deb $(debian_mirror) trixie main"
  mv root/linux-source-*.deb .
  mv root/mdevctl_*.deb upstream.deb
}

add_drivers() {
  gather_drivers root/usr/src/drivers
  cp "$here/guest/vfio-hold.c" root/usr/src/
  chroot root make -s -j2 -C "/usr/src/linux-headers-$release" M=/usr/src/drivers CONFIG_DEBUG_INFO_BTF_MODULES= modules
  chroot root gcc -O -o /usr/local/bin/vfio-hold /usr/src/vfio-hold.c
  install -D -m 644 -t "root/usr/lib/modules/$release/extra" root/usr/src/drivers/*.ko
  chroot root depmod "$release"
  printf '%s\n' virtio_pci virtio_blk crc32c_generic ext4 9pnet_virtio 9p >root/etc/initramfs-tools/modules
  chroot root update-initramfs -u -k "$release" >/dev/null 2>&1
}

configure() {
  install "$here/guest/init-debian13" root/guest-init
  mkdir root/job
  printf '[Service]\nExecStart=/job/run-suite suite\nIgnoreSIGPIPE=no\n' >root/etc/systemd/system/suite.service
  ln -s ../suite.service root/etc/systemd/system/multi-user.target.wants/
  # Housekeeping, which would take the processor from a suite.
  rm -r root/etc/systemd/system/timers.target.wants
  # A hundred profiles for programs that are not here, which the first boot would compile.
  find root/etc/apparmor.d -maxdepth 1 -type f ! -name '*libvirt*' -delete
  echo guest >root/etc/hostname
  echo '127.0.0.1 localhost guest' >root/etc/hosts
  : >root/etc/resolv.conf
  echo 0123456789abcdef0123456789abcdef >root/etc/machine-id
  # Or systemd takes the first boot for one after an upgrade, and rebuilds its caches.
  touch root/{etc,var}/.updated
}

assemble() {
  cp -a "$downloads"/{root,upstream.deb} .
  release=$(ls root/usr/lib/modules)
  add_drivers
  configure
  cp "root/boot/vmlinuz-$release" vmlinuz
  cp "root/boot/initrd.img-$release" initrd
  /sbin/mke2fs -q -t ext4 -d root disk 4G >/dev/null
  rm -r root
}

boot() { boot_host; }
boot_host() {
  emulate x86_64 -cpu qemu64 "${HARDWARE[@]}" -device virtio-rng-pci \
    -drive "file=$image/disk,format=raw,if=virtio,snapshot=on" \
    -append "root=/dev/vda rw init=/guest-init console=ttyS0 ${KERNEL_ARGUMENTS/panic=-1/}"
}
