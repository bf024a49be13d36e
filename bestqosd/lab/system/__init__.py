"""Namespaces, mounts and processes, as Linux offers them."""
