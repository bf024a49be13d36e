"""Neighbours' labels, read from an Update's bytes into C arrays and searched there.

A router hears several times as many labels as it uses, and most news is of those that it does not. So Python
never sees a label until it asks for one, and hears of a change only if it holds the label or might want it.
`tests/protocol/adverts/plain.py` does the same in Python, and the tests hold the two to each other.
"""

from bestqosd.protocol.adverts.table import LABELS, MAX_SOURCES, LabelTable, Match, News, well_formed

__all__ = ["LABELS", "MAX_SOURCES", "LabelTable", "Match", "News", "well_formed"]
