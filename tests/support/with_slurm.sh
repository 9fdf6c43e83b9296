#!/bin/bash
# Run a command beside a private one-node Slurm, which listens on loopback and then goes away.
# As root, with Debian's slurmctld, slurmd, slurm-client and munge installed:
#
#   tests/support/with_slurm.sh pytest tests/jobs/batch/test_slurm.py
set -euo pipefail

home=$(mktemp -d)
chmod 755 "$home"
mkdir "$home/state" "$home/spool"
node=$(hostname -s)
daemons=()

stop() {
    timeout 10 scancel --user=root 2>/dev/null || true
    for _ in {1..40}; do
        [ -z "$(timeout 10 squeue --noheader 2>/dev/null)" ] && break
        sleep 0.5
    done
    for pid in "${daemons[@]}"; do
        kill "$pid" 2>/dev/null || true
        wait "$pid" || true
    done
    rm -rf "$home"
}

export SLURM_CONF=$home/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=streamlev
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$home/munge.socket
SlurmUser=root
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
MailProg=/bin/true
# A container has no cgroups to hand out, and fewer cores than the tests ask for.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
NodeName=$node NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=test Nodes=ALL Default=YES MaxTime=INFINITE State=UP
END

# NoInAddrAny binds to the address of the machine's name.
if [[ $(getent ahostsv4 "$(hostname)") != 127.* ]]; then
    echo "$(hostname) does not resolve to a loopback address, so Slurm would be exposed" >&2
    rm -rf "$home"
    exit 1
fi
trap stop EXIT

mungekey --create --keyfile="$home/munge.key"
munged --foreground --key-file="$home/munge.key" --socket="$home/munge.socket" \
    --pid-file="$home/munged.pid" --seed-file="$home/munge.seed" >>"$home/log" 2>&1 &
daemons=("$!")
for _ in {1..100}; do [ -S "$home/munge.socket" ] && break || sleep 0.1; done
for daemon in slurmctld slurmd; do
    "$daemon" -D >>"$home/log" 2>&1 &
    daemons=("$!" "${daemons[@]}")
done

for _ in {1..60}; do
    if [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ]; then
        STREAMLEV_TEST_SLURM=1 "$@"
        exit
    fi
    sleep 0.5
done
cat "$home/log" >&2
exit 1
