"""What the network functions have in common."""

from collections.abc import Sequence

from controller.rules import tags
from controller.vnf import interfaces
from controller.vnf.names import INSIDE, OUTSIDE
from controller.vnf.namespaces import Namespace

TABLE = "chainloom"
PROBE = f"ip daddr {tags.PROBE_DESTINATION} ip protocol udp"
COUNTERS = "counter from_inside {}; counter from_outside {}; counter dropped {};"

# Raise it when a function's set-up changes: running instances are then built anew.
_REVISION = "1"


class Function:
    """What a VNF sets up in its namespace.

    This base has two silent interfaces with nothing between them, as a user's program needs.
    An instance is built anew when its `design` changes, and configured in place when only
    its `policy` does.
    """

    def __init__(self, design: Sequence[str], policy: Sequence[str] = ()) -> None:
        self.design = [_REVISION, *design]
        self.policy = list(policy)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Function):
            return NotImplemented
        return (self.design, self.policy) == (other.design, other.policy)

    def build(self, namespace: Namespace) -> None:
        """Set up the interfaces and then the function, in a new namespace."""
        with namespace.entered():
            interfaces.silence("default")
            for side in (INSIDE, OUTSIDE):
                interfaces.silence(side)
                interfaces.bring_up(side)
        self.install(namespace)

    def install(self, namespace: Namespace) -> None:
        """Set up the design and the policy, in a new namespace."""

    def configure(self, namespace: Namespace) -> None:
        """Replace the policy. Each packet meets either the old one or the new."""
