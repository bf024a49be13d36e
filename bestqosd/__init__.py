"""bestqosd: a routing daemon that keeps the best set of paths to every destination."""

__version__ = "0.1.0"
