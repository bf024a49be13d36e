"""What neighbours offer, and what we choose. Everything else sees only the three names below.

Links, updates and best sets go into `Offers`. Out come the offers chosen for each destination that changed,
and the releases of labels that nothing here uses any more.
"""

from bestqosd.protocol.labels.offers.chooser import Offers
from bestqosd.protocol.labels.offers.offer import Holder, Offer

__all__ = ["Holder", "Offer", "Offers"]
