"""Whole networks on one machine: real daemons and real packets, in namespaces of the lab's own.

`design` turns a topology or containerlab file into a `Blueprint`, which is only data. `lifecycle` builds
it, `generate` writes it out for containerlab, and `RunningLab` acts on one that is up.

Every cable between routers runs through one extra namespace, the wiring closet, where the lab limits its
rate, delays, cuts or unplugs it without touching a router. Nothing is changed in the machine's own
namespace. A namespace's name and a process's namespace say which lab they belong to, so a lab can be taken
down even if its files are lost.
"""
