# shellcheck shell=bash disable=SC2034,SC2154
# What the guests share. Each file beside this one, but for gpus.sh, is a guest, and defines:
#   NEEDS     Debian packages that this machine must have
#   PACKAGE   which of our packages its suites install
#   download  fills the current directory from the registries
#   assemble  fills the current directory with what `boot` needs, from $downloads
#   boot      runs the guest from $image until it powers off, with $job as its /job
# One that only adds to another sets BASE to that one's name, and shares its image. HARDWARE has further arguments for QEMU.

# QEMU keeps translated code by its address. With norandmaps a program has the same one at each start, and from its
# second start runs about four times as fast.
KERNEL_ARGUMENTS='quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check norandmaps'

# cached NAME KEY FUNCTION prints a directory that the function has filled, which it does once for each key.
cached() (
  directory=$cache/$1-$(sha256sum <<<"$2" | cut -c 1-12)
  exec 9>"$cache/$1.lock"
  flock 9
  if [[ ! -d $directory ]]; then
    echo "Making $directory" >&2
    find "$cache" -maxdepth 1 -name "$1-????????????" -mtime +0 -exec rm -rf {} +
    rm -rf "$directory.new"
    mkdir "$directory.new"
    cd "$directory.new" || exit
    "$3" >&2 9>&-
    mv "$directory.new" "$directory"
  fi
  touch "$directory"
  echo "$directory"
)

# Sets $image. A guest is assembled anew when a file changes that goes into it.
build_guest() {
  local name=${BASE:-$guest}
  "$project/scripts/install-packages" "${NEEDS[@]}"
  downloads=$(cached "$name-downloads" "$(declare -f download)" download)
  image=$(cached "$name" "$(cat "$here"/guests/{common,"$name"}.sh "$here"/guest/{init-"$name",*.c,drivers/*})" assemble)
}

# The mirror that this machine takes Debian from.
debian_mirror() {
  ((EUID != 0)) || apt-get -qq update >&2
  # shellcheck disable=SC2016 # apt expands it.
  apt-get indextargets --format '$(REPO_URI)' 'Release: bookworm' 'Origin: Debian' | sed -n 1p
}

# unpack_source DIRECTORY TAR_ARGUMENT... takes files from the kernel's source. Debian does not build all that we need.
unpack_source() {
  mkdir -p "$1"
  dpkg-deb --fsys-tarfile "$downloads"/linux-source*.deb | tar -xO --wildcards './usr/src/linux-source-*.tar.xz' |
    xz -dc -T0 | tar -x -C "$1" --wildcards "${@:2}"
}

# gather_drivers DIRECTORY lays out the kernel's sample parents and our own drivers for `make modules`.
gather_drivers() {
  unpack_source "$1" --strip-components=3 '*/samples/vfio-mdev/*'
  cp "$here"/guest/drivers/* "$1/"
  printf 'obj-m += %s.o\n' mtty mdpy mbochs mlab mmany gpulab xelab xe-vfio-pci >"$1/Makefile"
}

# Unpacks Debian 12's kernel into kernel/ and vmlinuz, and sets $release and $headers.
unpack_kernel() {
  local package
  for package in "$downloads"/linux-{image,headers,kbuild}*.deb; do dpkg-deb -x "$package" kernel; done
  release=$(ls kernel/lib/modules)
  headers=$PWD/kernel/usr/src/linux-headers-$release
  # As shipped, it names an absolute path under /usr/src.
  echo "include ${headers%-*}-common/Makefile" >"$headers/Makefile"
  cp "kernel/boot/vmlinuz-$release" vmlinuz
}

# pack_initramfs ROOT_OF_MODULES MODULE... packs initramfs/, with the modules and the order to load them in.
pack_initramfs() {
  local module
  mkdir -p initramfs/{mod,dev,proc}
  /sbin/modprobe -d "$1" -S "$release" --show-depends -a "${@:2}" | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
    while read -r module; do cp "$module" initramfs/mod/ && basename "$module"; done >initramfs/modlist
  (cd initramfs && find . | cpio -o -H newc -R 0:0 --quiet) >initrd
}

# emulate ARCHITECTURE QEMU_ARGUMENT... becomes QEMU. The guest has no network, and can write only to its job.
# It has one processor. With two, QEMU 7.2 can run code that the kernel has since patched, and the kernel panics.
emulate() {
  TMPDIR=$job exec timeout --foreground "$seconds" "qemu-system-$1" -nodefaults -no-user-config -nic none -display none \
    -accel tcg -m 2048 -serial "file:$job/console" -kernel "$image/vmlinuz" -initrd "$image/initrd" \
    "${@:2}" -fsdev "local,id=job,path=$job,security_model=none" -device "virtio-9p-${BUS:-pci},fsdev=job,mount_tag=job" \
    </dev/null
}
