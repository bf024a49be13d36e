"""Topology files in, one `Topology` out."""
