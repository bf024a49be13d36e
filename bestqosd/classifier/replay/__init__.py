"""Classifies the packets of a capture file, with no kernel and no daemon."""
