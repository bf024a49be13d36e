graph [
  name "triangle"
  node [
    id 0
    label "ams"
  ]
  node [
    id 1
    label "lon"
  ]
  node [
    id 2
    label "Z&#252;rich"
  ]
  edge [
    source 0
    target 1
    delay "4ms"
    bandwidth "10Gbit"
    cost 10
    jitter "200us"
    loss "0.01%"
    allow "not guest"
  ]
  edge [
    source 0
    target 2
    delay "20ms"
    bandwidth "100Gbit"
    cost 5
    jitter "50us"
    loss "0%"
    allow "finance -> encrypted"
  ]
  edge [
    source 1
    target 2
    delay "7.5ms"
    bandwidth "2.5Gbit"
    cost 20
    jitter "1ms"
    loss "0.5%"
  ]
]
