"""The rule language: from a rule's text to a tree of tests, and what the header tests mean."""
