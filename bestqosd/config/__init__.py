"""The configuration file, checked as a whole before any of it is used.

A `Config` is a frozen value, so a reload compares two and applies what differs. Every complaint names
the file, the line and the key.
"""

from bestqosd.config.load import Config, load_config, load_rules
from bestqosd.config.prefixes import Import

__all__ = ["Config", "Import", "load_config", "load_rules"]
