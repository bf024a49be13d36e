"""Who the neighbours are, and a reliable, authenticated conversation with each. Start at states.py."""
