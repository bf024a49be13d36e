"""Finds Scapy's layers by name, importing only the modules that the rules need."""

import functools
import importlib
import logging
import re
from pathlib import Path
from typing import Any

import scapy
from scapy.config import conf

from bestqosd.classifier.language.fields import FIELDS, LAYERS, suggestion
from bestqosd.errors import BestqosError

ALIASES = {"TLS.sni": ("ServerName", "servername"), "TLS.alpn": ("ProtocolName", "protocol")}
TLS_MODULES = "scapy.layers.tls."

_LINK_LAYERS = {"Ether", "Dot1Q", "Dot1AD", "Dot3", "ARP", "MPLS"}
_DEFINITION = re.compile(rb"\nclass ([A-Za-z]\w*)\(")


@functools.cache
def base_layers() -> dict[int, Any]:
    """Load Scapy quietly, and give its first layer for each version of IP."""
    logging.getLogger("scapy").setLevel(logging.CRITICAL)
    conf.route_autoload = conf.route6_autoload = False
    inet, inet6 = (importlib.import_module(f"scapy.layers.{name}") for name in ("inet", "inet6"))
    return {4: inet.IP, 6: inet6.IPv6}


@functools.cache
def _modules() -> dict[str, list[str]]:
    """Where each class is defined. Reading the sources is many times quicker than importing them all."""
    root = Path(scapy.__file__).parent
    found: dict[str, list[str]] = {}
    for pattern in ("packet.py", "layers/tls/*.py", "layers/**/*.py", "contrib/**/*.py"):
        for path in sorted(root.glob(pattern)):
            module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            for name in _DEFINITION.findall(path.read_bytes()):
                found.setdefault(name.decode(), []).append(module)
    return found


def find_layer(name: str) -> Any:
    """A subclass of Scapy's Packet."""
    if name in _LINK_LAYERS:
        raise BestqosError(f"rules see a packet from its IP header on, so {name} can never match")
    base_layers()
    if name == "IPv4":
        return base_layers()[4]
    for module in _modules().get(name, []):
        try:
            if module.startswith(TLS_MODULES):
                importlib.import_module(f"{TLS_MODULES}all")
            layer = getattr(importlib.import_module(module), name, None)
        except Exception as error:
            raise BestqosError(f"Scapy cannot load {name} from {module}: {error}") from None
        if hasattr(layer, "fields_desc"):
            return layer
    hint = suggestion(name, LAYERS) or suggestion(name, set(_modules()) - {name})
    raise BestqosError(f"there is no layer named {name}{hint}")


def find_field(layer_name: str, field_name: str) -> tuple[Any, Any]:
    """The layer, and the description of one of its fields."""
    layer_name, field_name = ALIASES.get(f"{layer_name}.{field_name}", (layer_name, field_name))
    layer = None if layer_name == "ICMPv6" else find_layer(layer_name)
    family = _family(layer) if layer else []
    for member in family:
        for field in member.fields_desc:
            if field.name == field_name:
                return layer, field
    known = {field.name for member in family for field in member.fields_desc}
    known |= {name.partition(".")[2] for name in (*FIELDS, *ALIASES) if name.startswith(f"{layer_name}.")}
    hint = suggestion(field_name, known).replace("mean ", f"mean {layer_name}.")
    nearby = [
        f"{other.__name__}.{field_name}"
        for other in conf.layers
        if layer and other.__module__ == layer.__module__ and other.__name__.startswith(layer_name)
        if any(field.name == field_name for field in other.fields_desc)
    ]
    if nearby:
        hint = f"; did you mean {nearby[0]}?"
    listed = f"; its fields are {', '.join(sorted(known))}" if known else ""
    raise BestqosError(f"{layer_name} has no field named {field_name}{hint or listed}")


def _family(layer: Any) -> list[Any]:
    """Some layers, such as NTP, have no fields themselves and hand every packet to a subclass."""
    return [layer] if layer.fields_desc else [layer, *layer.__subclasses__()]
