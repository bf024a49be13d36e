name: triangle
topology:
  defaults: {kind: linux}
  nodes:
    ams:
    lon:
    Zürich:
    pc: {labels: {bestqos.role: host}}
  links:
    - endpoints: [ams:eth1, lon:eth1]
      vars: {delay: 4ms, bandwidth: 10Gbit, cost: 10, jitter: 200us, loss: 0.01%, allow: not guest}
    - type: veth
      endpoints:
        - {node: lon, interface: eth2}
        - {node: Zürich, interface: eth1}
      vars:
        delay: 7.5ms
        bandwidth: 2.5Gbit
        cost: 20
        jitter: 1ms
        loss: 0.5%
    - endpoints: ["ams:eth2", "Zürich:eth2"]
      vars: {delay: 20ms, bandwidth: 100Gbit, cost: 5, jitter: 50us, loss: 0, allow: finance -> encrypted}
    - endpoints: [pc:eth1, ams:eth3]
