# shellcheck shell=bash disable=SC2154
# What the suites on a pair of hosts share. They pass commands through files, so that the link carries only libvirt.

HOST=$(</job/host)

# For `before_boot`. Each host's libvirt then answers the other at qemu+tcp://hostN/system.
link_hosts() {
  printf '192.0.2.1 host1\n192.0.2.2 host2\n' >>/etc/hosts
  echo 'auth_tcp = "none"' >>/etc/libvirt/libvirtd.conf
  ln -s /usr/lib/systemd/system/libvirtd-tcp.socket /etc/systemd/system/sockets.target.wants/
  modprobe virtio_net && ip address add "192.0.2.$HOST/24" dev eth0 && ip link set eth0 up
}

# on_host2 COMMAND... runs a command or one of the suite's functions there, and passes on its output and status.
on_host2() {
  local job=/job/host2 status
  printf '%q ' "$@" >$job/request.new && mv $job/request{.new,}
  until [[ -e $job/status ]]; do sleep 0.5; done
  status=$(<$job/status)
  cat $job/stdout
  cat $job/stderr >&2
  rm $job/status
  return "$status"
}

serve_host1() {
  while true; do
    until [[ -e /job/request ]]; do sleep 0.5; done
    mv /job/request /tmp/
    # shellcheck source=/dev/null
    (source /tmp/request) >/job/stdout 2>/job/stderr
    echo $? >/job/status.new && mv /job/status{.new,}
  done
}
