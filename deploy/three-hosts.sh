#!/usr/bin/env bash
# A real batch system of a head and two nodes on one machine, for as long as one command runs. As root:
#
#   deploy/three-hosts.sh install slurm|sge     Debian's packages
#   deploy/three-hosts.sh possible              whether namespaces can be made here, and why not
#   deploy/three-hosts.sh slurm|sge COMMAND...  runs COMMAND on the head, and ends with its status
#
# Each host has its own network, host name, processes and /tmp. All see the machine's other files, and an
# empty folder named by $THREE_HOSTS. Their network has no route out. On the head,
# `ip link set node2 nomaster` cuts a node off, and `ip link set node2 master switch` brings it back.
#
# All of it is made inside new namespaces, so the machine's own network and mounts are never touched, and the
# kernel removes everything when the head's first process ends, even if this script is killed.
set -euo pipefail
PATH=$PATH:/usr/sbin
script=$(realpath "$0")
declare -A address=([head]=10.77.0.1 [node1]=10.77.0.11 [node2]=10.77.0.12)
nodes=(node1 node2)
state=/run/three-hosts
new_host=(unshare --net --mount --uts --pid --mount-proc --fork --kill-child)

fail() {
    echo "three-hosts: $*" >&2
    exit 1
}

# Succeeds once the command does, within three minutes.
await() {
    local end=$((SECONDS + 180))
    until "$@" >/dev/null 2>&1; do
        [ $SECONDS -lt $end ] || fail "waited in vain for: $*"
        sleep 0.1
    done
}

install() {
    local packages=(iproute2 slurmctld slurmd slurm-client munge)
    [ "$1" = slurm ] || packages=(iproute2 gridengine-master gridengine-exec gridengine-client)
    [ "$(dpkg -s "${packages[@]}" 2>/dev/null | grep -c '^Status: install ok installed')" -eq ${#packages[@]} ] && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
}

possible() {
    local said
    said=$("${new_host[@]}" sh -ec 'mount -n -t tmpfs none /run; ip link add switch type bridge
        ip netns add node; ip link add node type veth peer name eth0 netns node' 2>&1) ||
        fail "hosts cannot be made here, which needs root, iproute2 and namespaces: $said"
}

# Puts an empty folder in the place of $1. The checkout and the compiled kernels stay, should they lie in it.
replace_folder() {
    local fresh kept
    fresh=$(mktemp -d -p $state)
    mount -t tmpfs none "$fresh"
    for kept in "${script%/*/*}" "${NUMBA_CACHE_DIR:-}"; do
        if [[ $kept == "$1"/* && -d $kept ]]; then
            mkdir -p "$fresh${kept#"$1"}"
            mount --bind "$kept" "$fresh${kept#"$1"}"
        fi
    done
    mount --rbind "$fresh" "$1"
}

become() {
    hostname "$1"
    replace_folder /tmp
    ip link set lo up
    ip address add "${address[$1]}/24" dev "$2"
    ip link set "$2" up
}

# launch HOST COMMAND... starts a daemon. A node lasts as long as its one daemon.
launch() {
    local on=()
    [ "$1" = head ] || on=(nsenter --net="/run/netns/$1" unshare --uts --pid --mount-proc --fork "$script" as-node "$1")
    setsid "${on[@]}" "${@:2}" </dev/null >"$state/$1-$2.log" 2>&1 &
}

as_node() {
    become "$1" eth0
    "${@:2}" &
    wait $! # as a host's first process, this shell also collects the orphans
}

as_head() {
    [ $$ -eq 1 ] || fail "as-head is only for this script's own use"
    trap 'exit 130' INT # the first process of a namespace gets only the signals that it traps
    trap 'exit 143' TERM
    mount -n -t tmpfs -o mode=755 none /run
    export THREE_HOSTS=/run/shared THREE_HOSTS_SYSTEM=$1
    unset TMPDIR
    mkdir $state $THREE_HOSTS
    {
        echo "127.0.0.1 localhost"
        for host in "${!address[@]}"; do echo "${address[$host]} $host"; done
    } >$state/hosts
    mount --bind $state/hosts /etc/hosts
    # Left to itself, a bridge changes its hardware address when the node that it took it from is cut off.
    ip link add switch address 02:00:00:00:00:01 type bridge
    become head switch
    for node in "${nodes[@]}"; do
        ip netns add "$node"
        ip link add "$node" type veth peer name eth0 netns "$node"
        ip link set "$node" master switch up
    done
    exec 3>&2
    trap 'echo "three-hosts: the batch system did not start." >&3; tail -n 20 $state/*.log >&3' EXIT
    "start_$1"
    trap - EXIT
    "${@:2}" <&0 &
    wait $!
}

slurm_is_idle() { [ "$(sinfo --noheader --format='%t %D')" = "idle ${#nodes[@]}" ]; }

start_slurm() {
    export SLURM_CONF=$state/slurm.conf
    cat >$SLURM_CONF <<CONF
ClusterName=three-hosts
SlurmctldHost=head(${address[head]})
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/%n
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/%n.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
MailProg=/bin/true
KillWait=10
MessageTimeout=60
ReturnToService=2
# Jobs start at once, and on the node that has the fewest.
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU,CR_LLN
SchedulerParameters=batch_sched_delay=0,sched_interval=1
# The nodes claim this size whatever the machine has.
SlurmdParameters=config_overrides
$(for node in "${nodes[@]}"; do echo "NodeName=$node NodeAddr=${address[$node]} CPUs=8 RealMemory=16000"; done)
PartitionName=main Nodes=ALL Default=YES State=UP
CONF
    mungekey --create --keyfile=$state/munge.key
    launch head munged --foreground --force --origin="${address[head]}" --key-file=$state/munge.key \
        --socket=$state/munge.socket --pid-file=$state/munge.pid --seed-file=$state/munge.seed
    await test -S $state/munge.socket
    launch head slurmctld -D -c
    await scontrol ping
    for node in "${nodes[@]}"; do
        mkdir "$state/$node"
        launch "$node" slurmd -D -N "$node"
    done
    await slurm_is_idle
}

grid_engine_is_idle() { [ "$(qstat -f -qs u | grep -c main@)" -eq 0 ]; }

# Debian's own cell is left alone. This one is in the state folder, and takes root's jobs at once.
# Its shell is csh, as at many sites.
start_sge() {
    export SGE_ROOT=$state/sge SGE_CELL=default
    local common=$SGE_ROOT/default/common debian=/usr/share/gridengine
    mkdir -p $common $SGE_ROOT/{qmaster/job_scripts,spooldb,execd}
    ln -s /var/lib/gridengine/{bin,lib,util,utilbin} $SGE_ROOT
    echo head >$common/act_qmaster
    sed "s|/var/spool/gridengine|$SGE_ROOT|; s/sgeadmin/none/" $debian/default-bootstrap >$common/bootstrap
    sed -E "s|/var/spool/gridengine|$SGE_ROOT|; s/^(min_[ug]id).*/\1 0/; s|^mailer.*|mailer /bin/true|
        s/^load_report_time.*/load_report_time 2/; s/^login_shells.*/login_shells none/" \
        $debian/default-configuration >$state/global
    {
        /usr/lib/gridengine/spoolinit berkeleydb libspoolb $SGE_ROOT/spooldb init
        /usr/lib/gridengine/spooldefaults configuration $state/global
        /usr/lib/gridengine/spooldefaults complexes $debian/util/resources/centry
        /usr/lib/gridengine/spooldefaults usersets $debian/util/resources/usersets
        /usr/lib/gridengine/spooldefaults managers root
        SGE_ND=1 launch head sge_qmaster
        await qconf -sh
        qconf -as head
        qconf -Ap $debian/util/resources/pe/smp
        qconf -ssconf | sed -E 's/^(schedule_interval).*/\1 0:0:1/; s/^(load_formula).*/\1 -slots/' >$state/scheduler
        qconf -Msconf $state/scheduler
        qconf -sq | sed -E "s/^(qname).*/\1 main/; s/^(hostlist).*/\1 ${nodes[*]}/; s/^(slots).*/\1 8/
            s/^(pe_list).*/\1 smp/; s/^(load_thresholds).*/\1 NONE/; s|^shell .*|shell /bin/csh|" >$state/queue
        qconf -Aq $state/queue
        for node in "${nodes[@]}"; do
            qconf -ah "$node"
            SGE_ND=1 launch "$node" sge_execd
        done
        await grid_engine_is_idle
        # A job goes to the node that has the most slots free.
        qconf -mattr exechost complex_values slots=8 "${nodes[@]}"
    } >$state/set-up.log 2>&1
}

case "${1:-}:${2:-}" in
install:slurm | install:sge) install "$2" ;;
possible:) possible ;;
slurm:?* | sge:?*)
    possible
    # unshare ignores SIGTERM, so this shell stays, and takes it along when it ends.
    setpriv --pdeathsig KILL "${new_host[@]}" "$script" as-head "$@"
    ;;
as-head:?*) as_head "${@:2}" ;;
as-node:?*) [ $$ -eq 1 ] && as_node "${@:2}" ;;
*) fail "usage: $0 install slurm|sge, $0 possible, or $0 slurm|sge COMMAND..." ;;
esac
