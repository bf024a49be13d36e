# The Abilene backbone. Sites and distances: the Internet Topology Zoo (CC BY 4.0), through topohub.
# README.md says what to try.
name: backbone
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
    new-york:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/new-york.toml
      exec:
        - ip address add 10.255.0.1/32 dev lo
        - ip address add fd00::1/128 dev lo
        - ip address add 10.0.1.1/24 dev eth3
        - ip address add fd00:1::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 5700us rate 10000000kbit limit 9750
        - tc qdisc replace dev eth2 root netem delay 1600us rate 10000000kbit limit 6333
    chicago:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/chicago.toml
      exec:
        - ip address add 10.255.0.2/32 dev lo
        - ip address add fd00::2/128 dev lo
        - ip address add 10.0.2.1/24 dev eth3
        - ip address add fd00:2::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 5700us rate 10000000kbit limit 9750
        - tc qdisc replace dev eth2 root netem delay 1300us rate 10000000kbit limit 6083
    washington:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/washington.toml
      exec:
        - ip address add 10.255.0.3/32 dev lo
        - ip address add fd00::3/128 dev lo
        - ip address add 10.0.3.1/24 dev eth3
        - ip address add fd00:3::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 1600us rate 10000000kbit limit 6333
        - tc qdisc replace dev eth2 root netem delay 4400us rate 10000000kbit limit 8666
    indianapolis:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/indianapolis.toml
      exec:
        - ip address add 10.255.0.4/32 dev lo
        - ip address add fd00::4/128 dev lo
        - ip address add 10.0.4.1/24 dev eth4
        - ip address add fd00:4::1/64 dev eth4
        - tc qdisc replace dev eth1 root netem delay 1300us rate 10000000kbit limit 6083
        - tc qdisc replace dev eth2 root netem delay 3700us rate 10000000kbit limit 8083
        - tc qdisc replace dev eth3 root netem delay 3400us rate 10000000kbit limit 7833
    atlanta:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/atlanta.toml
      exec:
        - ip address add 10.255.0.5/32 dev lo
        - ip address add fd00::5/128 dev lo
        - ip address add 10.0.5.1/24 dev eth4
        - ip address add fd00:5::1/64 dev eth4
        - tc qdisc replace dev eth1 root netem delay 4400us rate 10000000kbit limit 8666
        - tc qdisc replace dev eth2 root netem delay 5600us rate 10000000kbit limit 9666
        - tc qdisc replace dev eth3 root netem delay 3400us rate 10000000kbit limit 7833
    seattle:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/seattle.toml
      exec:
        - ip address add 10.255.0.6/32 dev lo
        - ip address add fd00::6/128 dev lo
        - ip address add 10.0.6.1/24 dev eth3
        - ip address add fd00:6::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 5700us rate 10000000kbit limit 9750
        - tc qdisc replace dev eth2 root netem delay 8200us rate 10000000kbit limit 11833
    sunnyvale:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/sunnyvale.toml
      exec:
        - ip address add 10.255.0.7/32 dev lo
        - ip address add fd00::7/128 dev lo
        - ip address add 10.0.7.1/24 dev eth4
        - ip address add fd00:7::1/64 dev eth4
        - tc qdisc replace dev eth1 root netem delay 5700us rate 10000000kbit limit 9750
        - tc qdisc replace dev eth2 root netem delay 2500us rate 10000000kbit limit 7083
        - tc qdisc replace dev eth3 root netem delay 7500us rate 10000000kbit limit 11250
    denver:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/denver.toml
      exec:
        - ip address add 10.255.0.8/32 dev lo
        - ip address add fd00::8/128 dev lo
        - ip address add 10.0.8.1/24 dev eth4
        - ip address add fd00:8::1/64 dev eth4
        - tc qdisc replace dev eth1 root netem delay 8200us rate 10000000kbit limit 11833
        - tc qdisc replace dev eth2 root netem delay 7500us rate 10000000kbit limit 11250
        - tc qdisc replace dev eth3 root netem delay 4500us rate 10000000kbit limit 8750
    los-angeles:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/los-angeles.toml
      exec:
        - ip address add 10.255.0.9/32 dev lo
        - ip address add fd00::9/128 dev lo
        - ip address add 10.0.9.1/24 dev eth3
        - ip address add fd00:9::1/64 dev eth3
        - tc qdisc replace dev eth1 root netem delay 2500us rate 10000000kbit limit 7083
        - tc qdisc replace dev eth2 root netem delay 11000us rate 10000000kbit limit 14166
    houston:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/houston.toml
      exec:
        - ip address add 10.255.0.10/32 dev lo
        - ip address add fd00::10/128 dev lo
        - ip address add 10.0.10.1/24 dev eth4
        - ip address add fd00:10::1/64 dev eth4
        - tc qdisc replace dev eth1 root netem delay 11000us rate 10000000kbit limit 14166
        - tc qdisc replace dev eth2 root netem delay 5200us rate 10000000kbit limit 9333
        - tc qdisc replace dev eth3 root netem delay 5600us rate 10000000kbit limit 9666
    kansas-city:
      cap-add: [NET_ADMIN, SYS_ADMIN]
      binds: ['configs:/etc/bestqosd:ro']
      cmd: bestqosd -c /etc/bestqosd/kansas-city.toml
      exec:
        - ip address add 10.255.0.11/32 dev lo
        - ip address add fd00::11/128 dev lo
        - ip address add 10.0.11.1/24 dev eth4
        - ip address add fd00:11::1/64 dev eth4
        - tc qdisc replace dev eth1 root netem delay 4500us rate 10000000kbit limit 8750
        - tc qdisc replace dev eth2 root netem delay 5200us rate 10000000kbit limit 9333
        - tc qdisc replace dev eth3 root netem delay 3700us rate 10000000kbit limit 8083
    new-york-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip address add fd00:1::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.1.1
        - ip route replace ::/0 via fd00:1::1
    chicago-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip address add fd00:2::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.2.1
        - ip route replace ::/0 via fd00:2::1
    washington-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip address add fd00:3::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.3.1
        - ip route replace ::/0 via fd00:3::1
    indianapolis-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.4.2/24 dev eth1
        - ip address add fd00:4::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.4.1
        - ip route replace ::/0 via fd00:4::1
    atlanta-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.5.2/24 dev eth1
        - ip address add fd00:5::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.5.1
        - ip route replace ::/0 via fd00:5::1
    seattle-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.6.2/24 dev eth1
        - ip address add fd00:6::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.6.1
        - ip route replace ::/0 via fd00:6::1
    sunnyvale-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.7.2/24 dev eth1
        - ip address add fd00:7::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.7.1
        - ip route replace ::/0 via fd00:7::1
    denver-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.8.2/24 dev eth1
        - ip address add fd00:8::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.8.1
        - ip route replace ::/0 via fd00:8::1
    los-angeles-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.9.2/24 dev eth1
        - ip address add fd00:9::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.9.1
        - ip route replace ::/0 via fd00:9::1
    houston-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.10.2/24 dev eth1
        - ip address add fd00:10::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.10.1
        - ip route replace ::/0 via fd00:10::1
    kansas-city-host:
      labels: {bestqos.role: host}
      cap-add: [NET_ADMIN]
      cmd: sleep infinity
      exec:
        - ip address add 10.0.11.2/24 dev eth1
        - ip address add fd00:11::2/64 dev eth1
        - ip route replace 0.0.0.0/0 via 10.0.11.1
        - ip route replace ::/0 via fd00:11::1
  links:
    - endpoints: ['new-york:eth1', 'chicago:eth1']
      mtu: 1500
      vars: {delay: 5.7ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['new-york:eth2', 'washington:eth1']
      mtu: 1500
      vars: {delay: 1.6ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['chicago:eth2', 'indianapolis:eth1']
      mtu: 1500
      vars: {delay: 1.3ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['washington:eth2', 'atlanta:eth1']
      mtu: 1500
      vars: {delay: 4.4ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['seattle:eth1', 'sunnyvale:eth1']
      mtu: 1500
      vars: {delay: 5.7ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['seattle:eth2', 'denver:eth1']
      mtu: 1500
      vars: {delay: 8.2ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['sunnyvale:eth2', 'los-angeles:eth1']
      mtu: 1500
      vars: {delay: 2.5ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['sunnyvale:eth3', 'denver:eth2']
      mtu: 1500
      vars: {delay: 7.5ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['los-angeles:eth2', 'houston:eth1']
      mtu: 1500
      vars: {delay: 11ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['denver:eth3', 'kansas-city:eth1']
      mtu: 1500
      vars: {delay: 4.5ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['kansas-city:eth2', 'houston:eth2']
      mtu: 1500
      vars: {delay: 5.2ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['kansas-city:eth3', 'indianapolis:eth2']
      mtu: 1500
      vars: {delay: 3.7ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['houston:eth3', 'atlanta:eth2']
      mtu: 1500
      vars: {delay: 5.6ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['atlanta:eth3', 'indianapolis:eth3']
      mtu: 1500
      vars: {delay: 3.4ms, bandwidth: 10Gbit, cost: 10}
    - endpoints: ['new-york:eth3', 'new-york-host:eth1']
      mtu: 1500
    - endpoints: ['chicago:eth3', 'chicago-host:eth1']
      mtu: 1500
    - endpoints: ['washington:eth3', 'washington-host:eth1']
      mtu: 1500
    - endpoints: ['indianapolis:eth4', 'indianapolis-host:eth1']
      mtu: 1500
    - endpoints: ['atlanta:eth4', 'atlanta-host:eth1']
      mtu: 1500
    - endpoints: ['seattle:eth3', 'seattle-host:eth1']
      mtu: 1500
    - endpoints: ['sunnyvale:eth4', 'sunnyvale-host:eth1']
      mtu: 1500
    - endpoints: ['denver:eth4', 'denver-host:eth1']
      mtu: 1500
    - endpoints: ['los-angeles:eth3', 'los-angeles-host:eth1']
      mtu: 1500
    - endpoints: ['houston:eth4', 'houston-host:eth1']
      mtu: 1500
    - endpoints: ['kansas-city:eth4', 'kansas-city-host:eth1']
      mtu: 1500
