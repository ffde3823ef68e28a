#!/usr/bin/env bash
# Runs MPI ranks on two hosts of its own, joined by a link that delays every packet.
#
#   drivers/delayed_link.sh DELAY_MS RANKS python drivers/overlap.py
#
# Needs root, MPICH's mpiexec on PATH, and Debian's iproute2, vde-switch and vde-wirefilter.
# All of it lives in private network, mount and process namespaces, which the kernel removes
# when this script ends, however it ends.
set -euo pipefail

if [[ ${PCG_LINK_STAGE:-} == rank ]]; then
    # Ranks whose numbers differ in one bit go to different hosts, so every round of a reduction crosses.
    host=0
    for ((rest = PMI_RANK; rest; rest >>= 1)); do host=$((host ^ (rest & 1))); done
    # Waiting ranks spin, and must not keep the link's processes from the processors.
    exec ip netns exec "host$host" nice -n 19 "$@"
fi

fail() {
    echo "delayed_link.sh: $1" >&2
    exit 2
}

if [[ ${PCG_LINK_STAGE:-} != inside ]]; then
    [[ $# -ge 3 && $1 =~ ^[0-9]+$ && $2 =~ ^[1-9][0-9]*$ ]] || fail "usage: DELAY_MS RANKS COMMAND..., with whole numbers"
    [[ $EUID == 0 ]] || fail "making network namespaces needs root"
    for tool in ip unshare vde_switch wirefilter mpiexec; do
        command -v "$tool" >/dev/null || fail "$tool is missing; see the top of this script"
    done
    [[ $(mpiexec --version) == *HYDRA* ]] || fail "the mpiexec on PATH is not MPICH's"
    PCG_LINK_STAGE=inside exec unshare --net --mount --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

delay=$1 ranks=$2
shift 2
mount -t tmpfs tmpfs /run
ip link set lo up
for host in 0 1; do ip tuntap add "tap$host" mode tap; done
vde_switch --daemon --hub --tap tap0 --sock /run/switch </dev/null >/run/switch.log 2>&1
(sleep infinity | wirefilter -v /run/switch:tap://tap1 -d "$delay") </dev/null >/run/filter.log 2>&1 &

for host in 0 1; do
    # A tap has a carrier once its process has opened it, and stays attached when it moves.
    ip link set "tap$host" up
    for _ in {1..50}; do
        [[ $(ip link show "tap$host") == *LOWER_UP* ]] && continue 2
        sleep 0.1
    done
    fail "the link did not come up: $(cat /run/*.log)"
done
for host in 0 1; do
    ip netns add "host$host"
    ip link set "tap$host" netns "host$host"
    ip -n "host$host" link set "tap$host" down name eth0
    ip -n "host$host" address add "10.0.0.$((host + 1))/24" dev eth0
    ip -n "host$host" link set eth0 up
    ip -n "host$host" link set lo up
done

export PCG_LINK_STAGE=rank PCG_LINK_DELAY_MS=$delay OMP_NUM_THREADS=1
export MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=eth0
# MPICH still sees one node, where it would reduce and then broadcast: two crossings for what needs one.
export MPIR_CVAR_DEVICE_COLLECTIVES=none MPIR_CVAR_ALLREDUCE_INTRA_ALGORITHM=recursive_doubling
# Otherwise a send of over a few hundred bytes waits for its acknowledgement to cross back.
export FI_TCP_MAX_INJECT=16384
mpiexec -n "$ranks" bash "$0" "$@"
