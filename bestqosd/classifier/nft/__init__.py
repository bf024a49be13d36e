"""The kernel's side: the nftables table, the marks that it sets, and its copies of packets."""
