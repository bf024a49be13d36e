"""How the daemon talks to the kernel: requests, dumps and notifications, for routing and for netfilter.

The kernel carries out a request inside the call that sends it, and writes each part of a dump when the
one before is read. So nothing here waits, and only a `Monitor` needs the event loop.

pyroute2's message classes encode and decode what is rare. They take 40 to 190 µs a message, against 1 to
20 µs by hand, so what comes by the ten thousand or lies on the path of a failure uses `attribute` and
`attributes`. Importing any of pyroute2 costs 13 MB, which the classifier's worker must not pay: only
`interfaces` and `routes` import it.
"""
