#!/bin/sh
# Simulated nodes for Open MPI: network namespaces with their own host names, joined only to
# each other. ranks.py starts this as the first process of new namespaces, which are node0's.
#
#   nodes.sh NODES COMMAND...    make the other nodes, and run COMMAND on node0
#   nodes.sh nodeN COMMAND...    what mpiexec calls in place of ssh
set -eu
PATH=$PATH:/usr/sbin:/sbin
state=/dev/shm
network=192.0.2 # reserved for examples

case $1 in node*)
    node=$state/$1
    shift
    exec nsenter --net="$node.net" --uts="$node.uts" /bin/sh -c "$*"
    ;;
esac

nodes=$1
shift
mount -t tmpfs nodes $state # so that a killed job leaves nothing behind
printf '127.0.0.1 localhost\n%s.1 node0\n' $network >$state/hosts
hostname node0
ip link set lo up
ip link add name switch type bridge
ip address add $network.1/24 dev switch
ip link set switch up

for n in $(seq 1 $((nodes - 1))); do
    node=$state/node$n
    address=$network.$((n + 1))
    echo "$address node$n" >>$state/hosts
    touch "$node.net" "$node.uts"
    unshare --net="$node.net" --uts="$node.uts" hostname "node$n"
    ip link add name "port$n" type veth peer name cable netns "$node.net"
    ip link set "port$n" master switch up
    nsenter --net="$node.net" /bin/sh -ec \
        "ip link set lo up; ip address add $address/24 dev cable; ip link set cable up"
done
mount --bind $state/hosts /etc/hosts

export OMPI_MCA_plm_rsh_agent="/bin/sh $0" OMPI_MCA_plm_rsh_no_tree_spawn=1
export OMPI_MCA_orte_tmpdir_base=$state OMPI_MCA_btl=self,vader,tcp OMPI_MCA_pml=ob1,monitoring
"$@"
