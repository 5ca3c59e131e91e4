# packaging/build-rpm fills this in, for either package, around a tree that packaging/install has staged.

# The files are final. Stripping, above all, would damage the executable.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
%global _binary_payload w6T.xzdio
%global _buildhost localhost
%global use_source_date_epoch_as_buildtime 1
%global clamp_mtime_to_source_date_epoch 1
%global tune PATH=/usr/bin:$PATH /usr/share/mdevctl-ts/tune || echo 'Warning: mdevctl has no code cache, and will start more slowly' >&2
%global __requires_exclude_from ^/usr/share/doc/

Name: @PACKAGE@
Version: @VERSION@
Release: 1
Summary: Manage and persist Linux mediated devices
Group: System/Management
Packager: @MAINTAINER@
AutoProv: no
Provides: mdevctl = %{version}-%{release}
Obsoletes: mdevctl < %{version}
# This also keeps our two packages apart, as each provides that name.
Conflicts: mdevctl
Requires: systemd >= 239
Requires: udev
Requires: /usr/bin/flock
%if "%{name}" == "mdevctl-ts-node"
License: MIT AND ISC AND Apache-2.0
BuildArch: noarch
# Fedora, RHEL and SUSE name the engine. NodeSource's package does not, and has an epoch of its own.
Requires: (nodejs(engine) >= 20 or nodejs >= 2:20)
Requires: /usr/bin/node
%else
# Besides ours and those of the bundled libraries, the main licences of what is inside Node.
License: MIT AND ISC AND Apache-2.0 AND BSD-2-Clause AND BSD-3-Clause AND ICU AND Zlib
%endif

%description
@DESCRIPTION@

%install
mkdir -p %{buildroot}
cp -a '@TREE@/.' %{buildroot}

# No script starts or stops anything: a change of package leaves every device as it is.
%post
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload || :
  udevadm control --reload || :
fi

%postun
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload || :
  udevadm control --reload || :
fi

%if "%{name}" == "mdevctl-ts-node"
%preun
[ "$1" != 0 ] || find /var/cache/mdevctl-ts -mindepth 1 -delete || :

%posttrans
%{tune}

%filetriggerin -- /usr/bin/node
%{tune}
%endif

%files
%defattr(-,root,root,-)
@FILES@

%changelog
* @DATE@ @MAINTAINER@ - @VERSION@-1
- Release @VERSION@. The project's git history lists the changes.
