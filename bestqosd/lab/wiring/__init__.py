"""The cables between a lab's namespaces, and their delay."""
