import pytest

from bestqosd.classifier import Classifier
from tests.classifier.rig import Rig
from tests.support.machine import require_root, require_tools


@pytest.fixture
def rig():
    require_root()
    require_tools("ip", "nft")
    with Rig() as built:
        yield built.build()


@pytest.fixture
async def classifier(rig):
    started = Classifier()
    await started.start()
    yield started
    await started.close(remove=False)
