# shellcheck shell=bash disable=SC2034
# Sourced by build-deb and build-rpm. Stages the package that $1 names in $tree, and sets what both formats say of it.
# DEB_MAINTAINER names the maintainer of either; the default is the author of the latest commit.
umask 022
package=${1:-mdevctl-ts}
version=$(node -p 'require("./package.json").version')
maintainer=${DEB_MAINTAINER:-$(git log -1 --format='%an <%ae>' 2>/dev/null || echo 'root <root@localhost>')}
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/debian/$package
doc=$tree/usr/share/doc/$package
DESTDIR=$tree PREFIX=/usr packaging/install "$package"
gzip -9n "$tree"/usr/share/man/man8/{mdevctl,lsmdev}.8
rm "$tree/usr/share/man/man8/mdevctl-ts.8"
ln -s mdevctl.8.gz "$tree/usr/share/man/man8/mdevctl-ts.8.gz"

description='A drop-in replacement for mdevctl. It defines, starts, stops, modifies and
lists mediated devices, such as virtual GPUs and s390 crypto and channel
devices, and starts them at boot. It reads and writes the same files as
mdevctl, runs the same callout scripts, and serves libvirt in the same way.

'
if [[ $package == mdevctl-ts ]]; then
  description+='This package has its own Node.js inside.'
else
  description+="This package runs on the distribution's Node.js, on any architecture."
fi

# fill TEMPLATE NAME... prints a file with each @NAME@ replaced by the variable of that name, in lower case.
fill() {
  local text name
  text=$(<"$1")
  for name in "${@:2}"; do text=${text//"@${name^^}@"/"${!name}"}; done
  printf '%s\n' "$text"
}
