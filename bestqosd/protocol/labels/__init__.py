"""The labels that neighbours offer, those that we choose, and those that we give out in turn."""
