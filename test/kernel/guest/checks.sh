# shellcheck shell=bash disable=SC2034
# What every suite has. A suite defines `suite`, and may redefine `before_boot`.

A=aaaaaaaa-aaaa-4aaa-8aaa-aaaaaaaaaaaa
B=bbbbbbbb-bbbb-4bbb-8bbb-bbbbbbbbbbbb
C=cccccccc-cccc-4ccc-8ccc-cccccccccccc
D=dddddddd-dddd-4ddd-8ddd-dddddddddddd
E=eeeeeeee-eeee-4eee-8eee-eeeeeeeeeeee
LAB=0000:00:00.0
DEVICES=/sys/bus/mdev/devices
SCRATCH=/tmp

before_boot() { install_package; }

# Rebuilding the manual's index would take minutes under emulation.
package_tool() {
  rm -f /var/lib/man-db/auto-update
  "$@" >/tmp/dpkg.log 2>&1 || {
    cat /tmp/dpkg.log
    return 1
  }
}
install_package() { package_tool dpkg -i /job/ours.deb; }

# apt removes ours to make way. It is given no sources, whose indexes would take minutes to read here.
go_back() {
  package_tool apt-get -y -o Dir::Etc::SourceList=/dev/null -o Dir::Etc::SourceParts=/nonexistent install /job/upstream.deb
}

# A device that was stopped and started again has another inode.
host_state() { ls -i "$DEVICES" && find /etc/mdevctl.d -type f -exec sha256sum {} + | sort; }
started_units() { journalctl --sync && journalctl -b -q -o cat _PID=1 --grep '^Starting mdevctl'; }

# change_packages DESCRIPTION COMMAND... checks that a command succeeds, and touches no definition, device or unit.
change_packages() {
  local before
  before=$(host_state && started_units)
  check "$@"
  udevadm settle
  check '... keeps everything, and starts nothing' test "$(host_state && started_units)" = "$before"
}

# check DESCRIPTION COMMAND...
check() {
  local description=$1
  shift
  if "$@"; then echo "ok: $description"; else echo "FAILED: $description ($*)"; fi
}

# run COMMAND... shows a command with its output, and keeps its results in $status, $stdout and $stderr.
run() {
  echo "\$ $*"
  "$@" >"$SCRATCH/stdout" 2>"$SCRATCH/stderr"
  status=$?
  stdout=$(<"$SCRATCH/stdout")
  stderr=$(<"$SCRATCH/stderr")
  cat "$SCRATCH"/std{out,err} | sed 's/^/  /'
  ((status == 0)) || echo "  [exit status $status]"
  return $status
}

fails() {
  run "$@"
  ((status == 1))
}
prints() {
  local expected=$1
  shift
  run "$@" && [[ $stdout == "$expected" ]]
}
contains() { [[ $1 == *"$2"* ]]; }
not() { ! "$@"; }
running() { for uuid; do [[ -e $DEVICES/$uuid ]] || return; done; }

# within SECONDS COMMAND... waits for a command to succeed.
within() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.1
  done
}

# store UUID PARENT TYPE START [ATTRIBUTES] writes a definition, much faster than an emulated mdevctl would.
store() {
  mkdir -p "/etc/mdevctl.d/$2"
  printf '{"mdev_type": "%s", "start": "%s", "attrs": [%s]}\n' "$3" "$4" "${5:-}" >"/etc/mdevctl.d/$2/$1"
}

# libvirt's node devices, on mlab. `describe UUID VALUE` writes device.xml.
nodedev() { virsh -q -c nodedev:///system "nodedev-$1" "${@:2}"; }
name_of() { echo "mdev_${1//-/_}_0000_00_00_0"; }
listed() { contains "$(nodedev list --cap mdev "${@:2}" 2>/dev/null)" "$(name_of "$1")"; }
knows_parent() { contains "$(nodedev list --cap mdev_types 2>/dev/null)" pci_0000_00_00_0; }
autostarts() { nodedev info "$(name_of "$1")" | grep -q 'Autostart: *yes'; }

describe() {
  echo "<device><parent>pci_0000_00_00_0</parent><capability type='mdev'><type id='mlab-one'/><uuid>$1</uuid>
    <attr name='vendor/setting' value='$2'/></capability></device>" >device.xml
}

# denied PATTERN says whether AppArmor has refused to run such a program.
denied() { journalctl -b -q -o cat _TRANSPORT=audit + _TRANSPORT=kernel | grep -q "DENIED.*exec.*name=\"$1\""; }

# Runs the installed package where executable memory is forbidden, and where there is no PATH.
check_hardened() {
  local rule=/run/udev/rules.d/99-site.rules
  check 'mdevctl runs in a unit with MemoryDenyWriteExecute' \
    run systemd-run -q --wait --pipe -p MemoryDenyWriteExecute=yes mdevctl define -u "$E" -p mtty -t mtty-1
  check '... and prints nothing' test -z "$stdout$stderr"
  mkdir -p "${rule%/*}"
  echo "KERNEL==\"null\", RUN+=\"/usr/sbin/mdevctl undefine -u $E\"" >$rule
  udevadm control --reload && udevadm trigger --settle /dev/null
  check "mdevctl runs in a site's own udev rule" test ! -e "/etc/mdevctl.d/mtty/$E"
  rm $rule && udevadm control --reload
}

# store_many COUNT gives each of mmany's parents an auto device.
store_many() {
  local number uuid directories=()
  for ((number = 0; number < $1; number++)); do directories+=("/etc/mdevctl.d/many$number"); done
  mkdir -p "${directories[@]}"
  for number in "${!directories[@]}"; do
    printf -v uuid '00000000-0000-4000-8000-%012d' "$number"
    echo '{"mdev_type": "mmany-one", "start": "auto", "attrs": []}' >"${directories[number]}/$uuid"
  done
}

# watch_processes COMMAND... runs a command and lets udev settle. Meanwhile it looks every two seconds for how many
# mdevctl processes there are, and for how much memory is left, and then sets $most_processes.
watch_processes() {
  local began=$SECONDS settling available first least count name file
  most_processes=0
  { read -r _ && read -r _ && read -r _ first _; } </proc/meminfo
  least=$first
  ("$@" && udevadm settle -t 900) &
  settling=$!
  while [[ -d /proc/$settling ]]; do
    { read -r _ && read -r _ && read -r _ available _; } </proc/meminfo
    ((available >= least)) || least=$available
    count=0
    for file in /proc/[0-9]*/comm; do read -r name 2>/dev/null <"$file" && [[ $name == mdevctl ]] && is_no_fork "${file%/*}" && ((++count)); done
    ((count <= most_processes)) || most_processes=$count
    sleep 2
  done
  echo "$* took $((SECONDS - began)) s and $(((first - least) / 1024)) MB, with $most_processes mdevctl processes at most"
}

# A child has its parent's name until it has become another program.
is_no_fork() {
  local parent name
  read -r _ _ _ parent _ 2>/dev/null <"$1/stat" && read -r name 2>/dev/null <"/proc/$parent/comm" && [[ $name != mdevctl ]]
}
