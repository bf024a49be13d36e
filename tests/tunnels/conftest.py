import pytest

from tests.support.machine import require_root, require_tools
from tests.tunnels.sites import Sites


@pytest.fixture
def build(tmp_path_factory):
    """Makes the test's Sites, and shows the daemons' logs if it fails."""
    require_root()
    require_tools("ip", "nft", "unshare", "wg", "wireguard-go")
    made = []

    def make(names, **options):
        # On a busy machine a wider TCP window overflows wireguard-go's own socket, which is no loss of ours.
        made.append(Sites(tmp_path_factory.mktemp("s"), names, window=65536, **options))
        return made[-1]

    yield make
    for sites in made:
        sites.close()
        for log in sorted(sites.directory.glob("*.log")):
            print(f"--- {log.stem}\n{log.read_text()[-3000:]}")
