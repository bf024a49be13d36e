"""Where packets enter the domain: which path each class takes to each prefix."""
