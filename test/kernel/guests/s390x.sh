# shellcheck shell=bash disable=SC2034,SC2154
# Debian 12 on big-endian s390x, in an initramfs, with Node 20 and no systemd. It boots once. The subchannel 0.0.0000 is
# a parent under IBM's vfio_ccw driver.

PACKAGE=mdevctl-ts-node
BUS=ccw
NEEDS=(qemu-system-misc gcc-s390x-linux-gnu cpio kmod make xz-utils libelf1)

# Runs apt with sources, lists and a cache of its own, as on an s390x machine that has nothing installed.
foreign() {
  "$1" -o Dir::Etc::SourceList="$PWD/apt/sources.list" -o Dir::Etc::SourceParts=- -o Dir::State::Lists="$PWD/apt/lists" \
    -o Dir::State::status="$PWD/apt/status" -o Dir::Cache="$PWD/apt" -o APT::Sandbox::User=root \
    -o APT::Architecture=s390x -o APT::Architectures=s390x,amd64 -o Debug::NoLocking=1 "${@:2}"
}

download() {
  local abi
  mkdir -p apt/{lists,archives}/partial
  : >apt/status
  echo "deb $(debian_mirror) bookworm main" >apt/sources.list
  foreign apt-get -qq update
  foreign apt-get -qq install -dy --no-install-recommends \
    busybox-static util-linux bash dash coreutils dpkg libstdc++6 libatomic1
  abi=$(foreign apt-cache depends linux-image-s390x | sed -n 's/.*Depends: linux-image-\(.*\)-s390x/\1/p')
  foreign apt-get -qq download linux-{image,headers}-"$abi"-s390x "linux-headers-$abi-common" \
    linux-kbuild-6.1:amd64 linux-source-6.1
}

# Debian 12's s390x kernel has no VFIO.
build_vfio() {
  unpack_source source --strip-components=2 '*/drivers/vfio/*' '*/drivers/s390/cio/*'
  echo 'obj-m := vfio/ s390/cio/' >source/Kbuild
  grep vfio_ccw source/s390/cio/Makefile >source/s390/cio/Kbuild
  make -s -j2 -C "$headers" M="$PWD/source" ARCH=s390 CROSS_COMPILE=s390x-linux-gnu- CONFIG_DEBUG_INFO_BTF_MODULES= \
    CONFIG_VFIO{,_IOMMU_TYPE1,_MDEV,_CCW}=m KCPPFLAGS="$(printf -- '-DCONFIG_VFIO%s_MODULE=1 ' '' _IOMMU_TYPE1 _MDEV _CCW)" \
    modules
  find source -name '*.ko' -exec install -D -t "kernel/lib/modules/$release/extra" {} +
  /sbin/depmod -b kernel "$release"
}

assemble() {
  local package
  unpack_kernel
  build_vfio
  mkdir -p initramfs/{usr/{bin,sbin,lib},sys,run,tmp,root,job}
  ln -s usr/{bin,sbin,lib} initramfs/
  for package in "$downloads"/apt/archives/*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar -x -C initramfs --keep-directory-symlink --exclude=./usr/share/{doc,locale,man}
  done
  cp "$("$project/scripts/fetch-node" 20 s390x)" initramfs/usr/bin/
  # dpkg has no record of what is unpacked here.
  printf 'force-depends\nforce-bad-path\n' >initramfs/etc/dpkg/dpkg.cfg
  echo root:x:0:0::/root:/bin/sh >initramfs/etc/passwd
  echo root:x:0: >initramfs/etc/group
  install "$here/guest/init-s390x" initramfs/init
  pack_initramfs kernel 9pnet_virtio 9p vfio_iommu_type1 vfio_ccw
  rm -r kernel source initramfs
}

# The random number generator comes first, to be the subchannel 0.0.0000.
boot() {
  emulate s390x -M s390-ccw-virtio -cpu max -no-reboot -device virtio-rng-ccw -append "$KERNEL_ARGUMENTS"
}
