"""The routing protocol, free of I/O and clocks. proto/README.md specifies it.

A `Router` is told what happened and what time it is, and answers with forwarding changes, datagrams and its
next deadline. The daemon and the simulator are two drivers of the same object. Its parts are the packages
`wire`, `adjacency`, `linkstate`, `labels` and `edge`, each of which imports only those before it.
"""
