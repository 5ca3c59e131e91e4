# shellcheck shell=sh disable=SC2034,SC2154,SC3013
# Sourced with $mdevctl_bundles and $mdevctl_node_path set. Sets $mdevctl_node and the $mdevctl_flags to start it with.
# Every name has a prefix, because assigning to a variable that the caller exported would change it for scripts too.

# Node must not see these, and src/launch/from-files.ts puts them back. Certificates take longer to load than we run.
[ -z "${NODE_OPTIONS+set}" ] || export MDEVCTL_SAVED_NODE_OPTIONS="$NODE_OPTIONS"
[ -z "${NODE_EXTRA_CA_CERTS+set}" ] || export MDEVCTL_SAVED_NODE_EXTRA_CA_CERTS="$NODE_EXTRA_CA_CERTS"
unset NODE_OPTIONS NODE_EXTRA_CA_CERTS

# udev gives its programs no PATH. The last resort is the link that `tune` leaves to its Node.
mdevctl_cache=$mdevctl_bundles/cache
mdevctl_node_path=$mdevctl_node_path:/usr/local/bin:/usr/bin:/bin:$mdevctl_cache:
until
  mdevctl_node=${mdevctl_node_path%%:*}/node
  mdevctl_node_path=${mdevctl_node_path#*:}
  [ -f "$mdevctl_node" ] && [ -x "$mdevctl_node" ]
do
  if [ -z "$mdevctl_node_path" ]; then
    echo 'Error: mdevctl needs Node 20 or later, and there is no node on PATH, in /usr/local/bin or in /usr/bin' >&2
    exit 1
  fi
done

# Asking Node would add a fifth to a short command. So `tune` notes the answer, in a file with that Node's own date.
mdevctl_version=
if [ "$mdevctl_node" -ef "$mdevctl_cache/node" ] && [ -r "$mdevctl_cache/version" ] &&
  ! [ "$mdevctl_node" -nt "$mdevctl_cache/version" ] && ! [ "$mdevctl_node" -ot "$mdevctl_cache/version" ]; then
  read -r mdevctl_version <"$mdevctl_cache/version"
fi
[ -n "$mdevctl_version" ] || mdevctl_version=$("$mdevctl_node" --version) || exit 1

# A JIT needs executable memory, which udev, MemoryDenyWriteExecute and SELinux forbid. Up to 22, Node warns that
# --jitless costs it WebAssembly unless that is switched off too, and from 24 on it rejects the switch.
# Node 20 cannot ignore SIGUSR1 before our code runs, so its debugger is given a host name that can never resolve.
# A new seed for V8's hash tables guards a server against chosen keys, and costs a tenth of a short command. Our keys are
# from root's files and the kernel. V8 does not promise to keep the flag, so a Node newer than we know goes without it.
case $mdevctl_version in
  v?.* | v1?.*)
    echo "Error: mdevctl needs Node 20 or later, and $mdevctl_node is $mdevctl_version" >&2
    exit 1
    ;;
  v2[0-3].*) mdevctl_flags='--jitless --no-expose-wasm --inspect-port=..:0 --no-rehash-snapshot' ;;
  v2[4-6].*) mdevctl_flags='--jitless --disable-sigusr1 --no-rehash-snapshot' ;;
  *) mdevctl_flags='--jitless --disable-sigusr1' ;;
esac
