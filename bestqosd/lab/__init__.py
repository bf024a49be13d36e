"""Whole networks on one machine: real daemons and real packets, in namespaces of the lab's own.

A topology or containerlab file becomes a `Blueprint`, which is only a value. `lifecycle` builds it,
`generate` writes it out for containerlab, and `RunningLab` acts on one that is up.

Every cable between routers runs through one extra namespace, the wiring closet, where the lab delays,
cuts or unplugs it without touching a router. Nothing is changed in the machine's own namespace. A
namespace's name and a process's namespace say which lab they belong to, so taking a lab down needs no
record to have survived.
"""
