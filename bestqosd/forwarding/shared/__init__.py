"""What both backends need: the IP routes and rules, the internal pair, and clearing up after each other."""
