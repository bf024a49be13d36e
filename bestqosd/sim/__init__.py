"""A deterministic simulator: the real Router, on a model of cables and kernels.

One seed fixes every loss, delay and fault, so any failure can be replayed. After every write to a model
kernel, packets are followed through the kernels to find loops, leaks and drops. At rest, the routes are
compared with a search that shares no code with the C core, and with what the kernels really do.
"""
