"""The mathematics of routing, free of I/O and clocks.

A path has a weight (one number per metric) and a policy (the kinds of traffic that it admits). One
weight covers another when it is at least as good on every metric in use. The best set to a
destination holds, for each kind of traffic, the paths that no other admitted path covers, so if any
path meets a requirement then one in the set does.
"""
