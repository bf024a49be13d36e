"""The routing protocol, free of I/O and clocks.

A `Router` is told what happened and what time it is, and answers with forwarding changes, datagrams
and its next deadline. The daemon and the simulator are two drivers of the same object. Data flows one
way through it: link state, best sets, labels, edge tables. proto/README.md specifies the wire format.
"""
