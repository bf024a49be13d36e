"""What neighbours offer, and what we choose. Everything else sees only the four names below.

Links, updates and best sets go into `Offers`. Out come the destinations whose offers changed, and how,
and the releases of labels that nothing here uses any more.
"""

from bestqosd.protocol.labels.offers.chooser import Offers
from bestqosd.protocol.labels.offers.offer import Difference, Holder, Offer

__all__ = ["Difference", "Holder", "Offer", "Offers"]
