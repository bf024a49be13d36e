# Three sites joined by WireGuard, where two hops are faster than one.
# README.md says what to try.
name: wireguard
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
      devices: [/dev/net/tun]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/a.toml
      exec:
        - ip address add 10.255.0.1/32 dev lo
        - ip address add fd00::1/128 dev lo
        - ip address add 10.0.1.1/24 dev eth3
        - ip address add fd00:1::1/64 dev eth3
        - sh /etc/bestqosd/wireguard-link wg1 eth1 198.18.0.0 198.18.0.1 51820 1420
        - sh /etc/bestqosd/wireguard-link wg2 eth2 198.18.0.4 198.18.0.5 51822 1420
        - tc qdisc replace dev eth1 root netem delay 5000us rate 50000kbit limit 124
        - tc qdisc replace dev eth2 root netem delay 30000us rate 50000kbit limit 229
    b:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      devices: [/dev/net/tun]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/b.toml
      exec:
        - ip address add 10.255.0.2/32 dev lo
        - ip address add fd00::2/128 dev lo
        - ip address add 10.0.2.1/24 dev eth3
        - ip address add fd00:2::1/64 dev eth3
        - sh /etc/bestqosd/wireguard-link wg1 eth1 198.18.0.1 198.18.0.0 51820 1420
        - sh /etc/bestqosd/wireguard-link wg2 eth2 198.18.0.2 198.18.0.3 51821 1420
        - tc qdisc replace dev eth1 root netem delay 5000us rate 50000kbit limit 124
        - tc qdisc replace dev eth2 root netem delay 5000us rate 50000kbit limit 124
    c:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      devices: [/dev/net/tun]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/c.toml
      exec:
        - ip address add 10.255.0.3/32 dev lo
        - ip address add fd00::3/128 dev lo
        - ip address add 10.0.3.1/24 dev eth3
        - ip address add fd00:3::1/64 dev eth3
        - sh /etc/bestqosd/wireguard-link wg1 eth1 198.18.0.3 198.18.0.2 51821 1420
        - sh /etc/bestqosd/wireguard-link wg2 eth2 198.18.0.5 198.18.0.4 51822 1420
        - tc qdisc replace dev eth1 root netem delay 5000us rate 50000kbit limit 124
        - tc qdisc replace dev eth2 root netem delay 30000us rate 50000kbit limit 229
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
  links:
    - endpoints: ['a:eth1', 'b:eth1']
      mtu: 1500
      vars: {kind: wireguard, delay: 5ms, bandwidth: 50Mbit}
    - endpoints: ['b:eth2', 'c:eth1']
      mtu: 1500
      vars: {kind: wireguard, delay: 5ms, bandwidth: 50Mbit}
    - endpoints: ['a:eth2', 'c:eth2']
      mtu: 1500
      vars: {kind: wireguard, delay: 30ms, bandwidth: 50Mbit}
    - endpoints: ['a:eth3', 'a-host:eth1']
      mtu: 1500
    - endpoints: ['b:eth3', 'b-host:eth1']
      mtu: 1500
    - endpoints: ['c:eth3', 'c-host:eth1']
      mtu: 1500
