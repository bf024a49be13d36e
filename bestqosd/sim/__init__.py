"""A deterministic simulator: the real Router, on a model of cables and kernels.

One seed fixes every loss, delay and fault, so any failure can be replayed. The checks never ask a router
what it believes. They walk packets through the model kernels after every step, and compare the routes at
rest with a search that shares no code with the C core.
"""
