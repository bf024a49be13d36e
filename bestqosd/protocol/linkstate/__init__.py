"""What the domain looks like: our own links, everyone's link vectors, and the best sets over them."""
