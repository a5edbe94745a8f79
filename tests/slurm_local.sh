#!/usr/bin/env bash
# Run a command beside a private one-node SLURM that listens only on loopback:  tests/slurm_local.sh make test
# Needs root and the Debian packages slurmctld, slurmd, slurm-client and munge.
set -euo pipefail
PATH=$PATH:/usr/sbin
node=$(hostname -s)
if getent ahostsv4 "$(hostname)" | grep -qv '^127\.'; then
    echo "The daemons bind to this host's name, which is not a loopback address. Not starting them." >&2
    exit 1
fi
state=$(mktemp -d)
chmod 755 "$state"
port=${FSQR_SLURM_PORT:-26817}
export SLURM_CONF=$state/slurm.conf FSQR_TEST_SLURM=1
daemons=()

finish() {
    timeout 10 scancel --user="$(id -un)" || true
    for _ in {1..30}; do [ -n "$(timeout 5 squeue --noheader)" ] && sleep 0.5 || break; done
    kill "${daemons[@]}" || true
    wait || true
    rm -rf "$state"
}
trap finish EXIT

mkdir "$state/controller" "$state/node"
cat >"$SLURM_CONF" <<CONF
ClusterName=fsqr-test
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$state/munge.socket
SlurmUser=$(id -un)
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
KillWait=3
NodeName=$node NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=test Nodes=$node Default=YES
CONF

mungekey --create --keyfile="$state/munge.key"
munged --foreground --key-file="$state/munge.key" --socket="$state/munge.socket" --pid-file="$state/munge.pid" \
    --seed-file="$state/munge.seed" 2>"$state/munge.log" &
daemons+=($!)
for _ in {1..50}; do [ -S "$state/munge.socket" ] || sleep 0.1; done
slurmctld -D -c >"$state/controller.log" 2>&1 &
daemons+=($!)
slurmd -D -c -N "$node" >"$state/node.log" 2>&1 &
daemons+=($!)

for _ in {1..60}; do
    if [ "$(timeout 2 sinfo --noheader --format=%T 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 0.5
done
cat "$state"/*.log >&2
exit 1
