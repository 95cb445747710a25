#!/usr/bin/env bash
# A real one-node Slurm on loopback, for tests. It needs neither systemd nor cgroups.
#
#   deploy/one-node-slurm.sh install         Debian's packages (as root)
#   deploy/one-node-slurm.sh start FOLDER    then: export SLURM_CONF=FOLDER/slurm.conf
#   deploy/one-node-slurm.sh stop FOLDER
#
# Everything lives in FOLDER, and jobs run as the user who started it.
set -euo pipefail
PATH=$PATH:/usr/sbin

fail() {
    echo "one-node-slurm: $*" >&2
    exit 1
}

install() {
    command -v slurmctld slurmd sbatch munged | [ "$(wc -l)" -eq 4 ] && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        slurmctld slurmd slurm-client munge
}

free_ports() {
    python3 -c '
import socket
sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(s.getsockname()[1] for s in sockets))'
}

configure() {
    local controller_port node_port user
    read -r controller_port node_port < <(free_ports)
    user=$(id -un)
    cat >"$SLURM_CONF" <<CONF
ClusterName=one-node
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$user
SlurmdUser=$user
# A requeued job waits until its old credential has expired.
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/state/controller.pid
SlurmdPidFile=$folder/spool/node.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
MailProg=/bin/true
KillWait=10
# Jobs share the node, core by core, and start at once.
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
# The node claims this size whatever the machine has.
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
# Jobs sent here wait for ever.
PartitionName=closed Nodes=localhost State=DOWN
CONF
}

launch() {
    setsid "$@" </dev/null >"$folder/$1.log" 2>&1 &
    echo $! >"$folder/$1.pid"
}

# Succeeds once the command does, within 30 s.
await() {
    for _ in $(seq 150); do
        "$@" 2>/dev/null && return
        sleep 0.2
    done
    return 1
}

running() { [ -f "$folder/$1.pid" ] && grep -qs "^[0-9]* ($1) [^Z]" "/proc/$(cat "$folder/$1.pid")/stat"; }
ended() { ! running "$1"; }
idle() { [ "$(sinfo --noheader --partition=main --format=%t)" = idle ]; }
empty() { [ -z "$(squeue --noheader --all)" ]; }

start() {
    # The daemons listen on the address of the host's name, and nowhere else.
    getent ahostsv4 "$(hostname)" | head -n 1 | grep -q '^127\.0\.0\.1 ' ||
        fail "the host name $(hostname) must resolve to 127.0.0.1; see /etc/hosts"
    ended slurmctld || fail "already running in $folder"
    mkdir -p "$folder/state" "$folder/spool"
    configure
    mungekey --create --force --keyfile="$folder/munge.key"
    launch munged --foreground --force --origin=127.0.0.1 --key-file="$folder/munge.key" \
        --socket="$folder/munge.socket" --pid-file="$folder/state/munge.pid" --seed-file="$folder/munge.seed"
    await test -S "$folder/munge.socket" || fail "munged did not start; see $folder/munged.log"
    launch slurmctld -D -c
    launch slurmd -D -N localhost
    await idle || {
        stop
        fail "the node did not come up; see the logs in $folder"
    }
    echo "export SLURM_CONF=$SLURM_CONF"
}

stop() {
    if running slurmctld; then
        scancel --user="$(id -un)" || true
        await empty || true
    fi
    for daemon in slurmd slurmctld munged; do
        if running $daemon; then
            kill "$(cat "$folder/$daemon.pid")"
            await ended $daemon || fail "$daemon did not stop"
        fi
        rm -f "$folder/$daemon.pid"
    done
}

case "${1:-}:$#" in
install:1) install ;;
start:2 | stop:2)
    folder=$(realpath -m "$2")
    export SLURM_CONF=$folder/slurm.conf
    "$1"
    ;;
*) fail "usage: $0 install | start FOLDER | stop FOLDER" ;;
esac
