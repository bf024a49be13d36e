# Links that refuse guest or finance traffic.
# README.md says what to try.
name: enclaves
topology:
  defaults:
    kind: linux
    image: bestqosd:latest
    privileged: false
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.default.rp_filter: 0
      net.ipv6.conf.all.disable_ipv6: 0
      net.ipv6.conf.all.forwarding: 1
      net.ipv4.conf.all.ignore_routes_with_linkdown: 1
      net.ipv6.conf.all.ignore_routes_with_linkdown: 1
  nodes:
    office:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/office.toml
      exec:
        - ip address add 10.255.0.1/32 dev lo
        - ip address add fd00::1/128 dev lo
        - ip address add 10.0.1.1/24 dev eth3
        - ip address add fd00:1::1/64 dev eth3
        - ip address add 10.8.0.1/24 dev eth4
        - ip address add fd00:8::1/64 dev eth4
        - ip address add 10.9.0.1/24 dev eth5
        - ip address add fd00:9::1/64 dev eth5
        - tc qdisc replace dev eth1 root netem delay 2000us rate 100000kbit limit 224
        - tc qdisc replace dev eth2 root netem delay 10000us rate 100000kbit limit 291
    leased:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/leased.toml
      exec:
        - ip address add 10.255.0.2/32 dev lo
        - ip address add fd00::2/128 dev lo
        - ip address add 10.0.2.1/24 dev eth3
        - ip address add fd00:2::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 2000us rate 100000kbit limit 224
        - tc qdisc replace dev eth2 root netem delay 2000us rate 100000kbit limit 224
    public:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/public.toml
      exec:
        - ip address add 10.255.0.3/32 dev lo
        - ip address add fd00::3/128 dev lo
        - ip address add 10.0.3.1/24 dev eth3
        - ip address add fd00:3::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 10000us rate 100000kbit limit 291
        - tc qdisc replace dev eth2 root netem delay 10000us rate 100000kbit limit 291
    servers:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/servers.toml
      exec:
        - ip address add 10.255.0.4/32 dev lo
        - ip address add fd00::4/128 dev lo
        - ip address add 10.0.4.1/24 dev eth3
        - ip address add fd00:4::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 2000us rate 100000kbit limit 224
        - tc qdisc replace dev eth2 root netem delay 10000us rate 100000kbit limit 291
    office-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip address add fd00:1::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.1.1
        - ip route replace ::/0 via fd00:1::1
    leased-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip address add fd00:2::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.2.1
        - ip route replace ::/0 via fd00:2::1
    public-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip address add fd00:3::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.3.1
        - ip route replace ::/0 via fd00:3::1
    servers-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.4.2/24 dev eth1
        - ip address add fd00:4::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.4.1
        - ip route replace ::/0 via fd00:4::1
    finance:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.8.0.2/24 dev eth1
        - ip address add fd00:8::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.8.0.1
        - ip route replace ::/0 via fd00:8::1
    guest:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.9.0.2/24 dev eth1
        - ip address add fd00:9::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.9.0.1
        - ip route replace ::/0 via fd00:9::1
  links:
    - endpoints: ['office:eth1', 'leased:eth1']
      mtu: 1500
      vars: {delay: 2ms, bandwidth: 100Mbit, cost: 10, allow: not guest}
    - endpoints: ['office:eth2', 'public:eth1']
      mtu: 1500
      vars: {delay: 10ms, bandwidth: 100Mbit, cost: 20, allow: not finance}
    - endpoints: ['leased:eth2', 'servers:eth1']
      mtu: 1500
      vars: {delay: 2ms, bandwidth: 100Mbit, cost: 10, allow: not guest}
    - endpoints: ['public:eth2', 'servers:eth2']
      mtu: 1500
      vars: {delay: 10ms, bandwidth: 100Mbit, cost: 20, allow: not finance}
    - endpoints: ['office:eth3', 'office-host:eth1']
      mtu: 1500
    - endpoints: ['leased:eth3', 'leased-host:eth1']
      mtu: 1500
    - endpoints: ['public:eth3', 'public-host:eth1']
      mtu: 1500
    - endpoints: ['servers:eth3', 'servers-host:eth1']
      mtu: 1500
    - endpoints: ['office:eth4', 'finance:eth1']
      mtu: 1500
    - endpoints: ['office:eth5', 'guest:eth1']
      mtu: 1500
