"""A lab router's labels, as its daemon lists them and as its kernel holds them."""

import json
import re

from bestqosd.forwarding.ebpf.program import LABEL_MAP
from bestqosd.forwarding.shared import libbpf


def listed_labels(lab, router, state="active"):
    return {row["label"] for row in lab.request(router, "show labels")["labels"] if row["state"] == state}


def kernel_labels(lab, router):
    if lab.request(router, "show status")["dataplane"] == "kernel":
        return {int(route["dst"]) for route in json.loads(lab.run(router, "ip", "-j", "-M", "route").stdout)}
    filters = lab.run(router, "tc", "filter", "show", "dev", "bestqos1", "ingress").stdout
    labels = set()
    for program in re.findall(r"\bid (\d+)", filters):
        for found in libbpf.maps_of(int(program)):
            if found.name.startswith(LABEL_MAP):
                labels |= {int.from_bytes(key[4:]) for portion in found.portions() for key, _ in portion}
            found.close()
    return labels
