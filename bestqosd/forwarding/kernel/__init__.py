"""The backend that uses Linux's own MPLS routes."""
