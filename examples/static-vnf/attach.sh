#!/bin/sh
# Plugs a stand-in for an appliance into ports 101 and 102 of the given bridge.
# It lets everything through but TCP port 25.
set -eu
bridge=$1

plug() {
    ip link add "appliance$2" type veth peer name "$1" netns appliance
    sysctl -qw "net.ipv6.conf.appliance$2.disable_ipv6=1"
    ip link set "appliance$2" up
    ip -n appliance link set "$1" up
    ovs-vsctl add-port "$bridge" "appliance$2" -- set interface "appliance$2" ofport_request="$2"
}

ip netns add appliance
ip netns exec appliance sysctl -qw net.ipv6.conf.default.disable_ipv6=1
plug inside 101
plug outside 102

ip netns exec appliance nft -f - <<'RULES'
table netdev appliance {
    chain inside {
        type filter hook ingress device inside priority 0
        tcp dport 25 drop
        fwd to outside
    }
    chain outside {
        type filter hook ingress device outside priority 0
        fwd to inside
    }
}
RULES
