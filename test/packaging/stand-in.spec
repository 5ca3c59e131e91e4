# Packages for a scratch root: `base` says that what ours require is there, `mdevctl` has upstream's name and paths,
# and `nodejs` has a path that begins as Node's does, which is what rpm's triggers go by.
%global __os_install_post %{nil}
Name: base
Version: 1.4.0
Release: 1
Summary: Stands in for a distribution
License: MIT
BuildArch: noarch
AutoReqProv: no
Provides: systemd = 239, udev, nodejs(engine) = 20.19.0, /bin/sh, /usr/bin/flock, /usr/bin/node, %{libraries}
%description
%{summary}

%package -n mdevctl
Summary: Stands in for upstream's package
AutoReqProv: no
%description -n mdevctl
%{summary}

%package -n nodejs
Summary: Stands in for an upgrade of Node
AutoReqProv: no
%description -n nodejs
%{summary}

%install
install -D /dev/null %{buildroot}/usr/bin/node-upgraded
mkdir -p %{buildroot}/etc/mdevctl.d
printf '#!/bin/sh\necho upstream\n' | install -D /dev/stdin %{buildroot}/usr/sbin/mdevctl

%files

%files -n nodejs
/usr/bin/node-upgraded

%files -n mdevctl
%dir /etc/mdevctl.d
/usr/sbin/mdevctl
