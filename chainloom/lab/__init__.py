"""An emulated network for the controller: Mininet and Open vSwitch in private namespaces."""
