"""Networks, VNFs, services and chains as users define them: frozen pydantic models."""

from placement.definitions.addresses import host_address
from placement.definitions.collection import Definitions
from placement.definitions.entries import (
    ChainDefinition,
    HostDefinition,
    LinkDefinition,
    Match,
    NodeDefinition,
    ServiceDefinition,
    StaticInstance,
    VnfDefinition,
)

__all__ = [
    "ChainDefinition",
    "Definitions",
    "HostDefinition",
    "LinkDefinition",
    "Match",
    "NodeDefinition",
    "ServiceDefinition",
    "StaticInstance",
    "VnfDefinition",
    "host_address",
]
