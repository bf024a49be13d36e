# Relay routing: the cheapest path within a delay bound, from two labels per destination.
# README.md says what to try.
name: relay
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
        - tc qdisc replace dev eth1 root netem delay 5000us rate 100000kbit limit 249
        - tc qdisc replace dev eth2 root netem delay 2000us rate 100000kbit limit 224
    b:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/b.toml
      exec:
        - ip address add 10.255.0.2/32 dev lo
        - ip address add fd00::2/128 dev lo
        - ip address add 10.0.2.1/24 dev eth3
        - ip address add fd00:2::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 5000us rate 100000kbit limit 249
        - tc qdisc replace dev eth2 root netem delay 5000us rate 100000kbit limit 249
    c:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/c.toml
      exec:
        - ip address add 10.255.0.3/32 dev lo
        - ip address add fd00::3/128 dev lo
        - ip address add 10.0.3.1/24 dev eth5
        - ip address add fd00:3::1/64 dev eth5
        - tc qdisc replace dev eth1 root netem delay 5000us rate 100000kbit limit 249
        - tc qdisc replace dev eth2 root netem delay 2000us rate 100000kbit limit 224
        - tc qdisc replace dev eth3 root netem delay 5000us rate 100000kbit limit 249
        - tc qdisc replace dev eth4 root netem delay 2000us rate 100000kbit limit 224
    d:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/d.toml
      exec:
        - ip address add 10.255.0.4/32 dev lo
        - ip address add fd00::4/128 dev lo
        - ip address add 10.0.4.1/24 dev eth3
        - ip address add fd00:4::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 5000us rate 100000kbit limit 249
        - tc qdisc replace dev eth2 root netem delay 5000us rate 100000kbit limit 249
    e:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/e.toml
      exec:
        - ip address add 10.255.0.5/32 dev lo
        - ip address add fd00::5/128 dev lo
        - ip address add 10.0.5.1/24 dev eth3
        - ip address add fd00:5::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 5000us rate 100000kbit limit 249
        - tc qdisc replace dev eth2 root netem delay 2000us rate 100000kbit limit 224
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
    e-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.5.2/24 dev eth1
        - ip address add fd00:5::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.5.1
        - ip route replace ::/0 via fd00:5::1
  links:
    - endpoints: ['a:eth1', 'b:eth1']
      mtu: 1500
      vars: {delay: 5ms, bandwidth: 100Mbit, cost: 5}
    - endpoints: ['b:eth2', 'c:eth1']
      mtu: 1500
      vars: {delay: 5ms, bandwidth: 100Mbit, cost: 5}
    - endpoints: ['a:eth2', 'c:eth2']
      mtu: 1500
      vars: {delay: 2ms, bandwidth: 100Mbit, cost: 50}
    - endpoints: ['c:eth3', 'd:eth1']
      mtu: 1500
      vars: {delay: 5ms, bandwidth: 100Mbit, cost: 5}
    - endpoints: ['d:eth2', 'e:eth1']
      mtu: 1500
      vars: {delay: 5ms, bandwidth: 100Mbit, cost: 5}
    - endpoints: ['c:eth4', 'e:eth2']
      mtu: 1500
      vars: {delay: 2ms, bandwidth: 100Mbit, cost: 30}
    - endpoints: ['a:eth3', 'a-host:eth1']
      mtu: 1500
    - endpoints: ['b:eth3', 'b-host:eth1']
      mtu: 1500
    - endpoints: ['c:eth5', 'c-host:eth1']
      mtu: 1500
    - endpoints: ['d:eth3', 'd-host:eth1']
      mtu: 1500
    - endpoints: ['e:eth3', 'e-host:eth1']
      mtu: 1500
