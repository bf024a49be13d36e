# A fast thin path and a slow wide one.
# README.md says what to try.
name: two-path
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
    a:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/a.toml
      exec:
        - ip address add 10.255.0.1/32 dev lo
        - ip address add fd00::1/128 dev lo
        - ip address add 10.0.1.1/24 dev eth3
        - ip address add fd00:1::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 2000us rate 10000kbit limit 51
        - tc qdisc replace dev eth2 root netem delay 10000us rate 100000kbit limit 291
    b:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/b.toml
      exec:
        - ip address add 10.255.0.2/32 dev lo
        - ip address add fd00::2/128 dev lo
        - ip address add 10.0.2.1/24 dev eth3
        - ip address add fd00:2::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 2000us rate 10000kbit limit 51
        - tc qdisc replace dev eth2 root netem delay 2000us rate 10000kbit limit 51
    c:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/c.toml
      exec:
        - ip address add 10.255.0.3/32 dev lo
        - ip address add fd00::3/128 dev lo
        - ip address add 10.0.3.1/24 dev eth3
        - ip address add fd00:3::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 10000us rate 100000kbit limit 291
        - tc qdisc replace dev eth2 root netem delay 10000us rate 100000kbit limit 291
    d:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/d.toml
      exec:
        - ip address add 10.255.0.4/32 dev lo
        - ip address add fd00::4/128 dev lo
        - ip address add 10.0.4.1/24 dev eth3
        - ip address add fd00:4::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 2000us rate 10000kbit limit 51
        - tc qdisc replace dev eth2 root netem delay 10000us rate 100000kbit limit 291
    a-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip address add fd00:1::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.1.1
        - ip route replace ::/0 via fd00:1::1
    b-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip address add fd00:2::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.2.1
        - ip route replace ::/0 via fd00:2::1
    c-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip address add fd00:3::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.3.1
        - ip route replace ::/0 via fd00:3::1
    d-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.4.2/24 dev eth1
        - ip address add fd00:4::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.4.1
        - ip route replace ::/0 via fd00:4::1
  links:
    - endpoints: ['a:eth1', 'b:eth1']
      mtu: 1500
      vars: {delay: 2ms, bandwidth: 10Mbit, cost: 10}
    - endpoints: ['a:eth2', 'c:eth1']
      mtu: 1500
      vars: {delay: 10ms, bandwidth: 100Mbit, cost: 5}
    - endpoints: ['b:eth2', 'd:eth1']
      mtu: 1500
      vars: {delay: 2ms, bandwidth: 10Mbit, cost: 10}
    - endpoints: ['c:eth2', 'd:eth2']
      mtu: 1500
      vars: {delay: 10ms, bandwidth: 100Mbit, cost: 5}
    - endpoints: ['a:eth3', 'a-host:eth1']
      mtu: 1500
    - endpoints: ['b:eth3', 'b-host:eth1']
      mtu: 1500
    - endpoints: ['c:eth3', 'c-host:eth1']
      mtu: 1500
    - endpoints: ['d:eth3', 'd-host:eth1']
      mtu: 1500
