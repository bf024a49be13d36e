"""The optional read-only HTTP endpoint: Prometheus metrics and a live map.

It knows the router only through the control commands, so it can show nothing that `bestqos show`
cannot, and change nothing at all.
"""

from bestqosd.daemon.web.server import Server
from bestqosd.daemon.web.site import serve

__all__ = ["Server", "serve"]
