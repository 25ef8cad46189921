#!/usr/bin/env bash
# Run a command beside a one-node SLURM cluster on the loopback address, then stop the cluster.
# It needs root, and Debian's slurm-wlm and munge. Everything lives in one temporary folder.
set -euo pipefail
for program in munged slurmctld slurmd; do
    command -v $program >/dev/null || { echo "no $program: install slurm-wlm and munge" >&2; exit 2; }
done
home=$(mktemp -d)
chmod 755 "$home"
export SLURM_CONF="$home/slurm.conf"

stop() {
    scancel --me 2>/dev/null || true
    kill $(jobs -p) 2>/dev/null || true
    wait
    rm -rf "$home"
}
trap stop EXIT

node=$(hostname -s)
cat >"$SLURM_CONF" <<CONF
ClusterName=vfp
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$home/munge.socket,cred_expire=10
SlurmUser=root
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=0
MaxArraySize=2
NodeName=$node NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=main Nodes=$node Default=YES State=UP
CONF
mkdir "$home/state" "$home/spool"
head -c 128 /dev/urandom >"$home/munge.key"
chmod 600 "$home/munge.key"
munged --foreground --force --key-file "$home/munge.key" --socket "$home/munge.socket" \
    --pid-file "$home/munged.pid" --seed-file "$home/munged.seed" >"$home/munged.log" 2>&1 &
sleep 1
slurmctld -D >"$home/slurmctld.log" 2>&1 &
slurmd -D >"$home/slurmd.log" 2>&1 &
for _ in $(seq 30); do
    [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ] && { "$@"; exit; }
    sleep 1
done
echo "the cluster did not start:" >&2
tail "$home"/*.log >&2
exit 1
