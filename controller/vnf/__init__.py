"""VNF instances: starting, changing, repairing and stopping them.

The control loop says what is wanted, and hears what runs:

    inventory    which instances are wanted, and what the runtime last said of them
    slots        which instance has each slot's connections, and how they move
    supervisor   the thread that drives a runtime, and reports to the loop
    runtime      what every runtime does
    static       the runtime for instances that somebody else runs
    netns        the runtime that makes a network namespace for each instance

`cluster.fleet` is a third runtime. It has agents on several servers each drive a netns runtime.

The netns runtime decides without waiting:

    lifecycle    which job one instance needs next, and its answer meanwhile
    crashes      when a failed instance is tried again, and when it is trusted

Its jobs wait, each in a thread of its own:

    instance     building, configuring and stopping one instance
    functions/   what each kind of VNF sets up: NAT and its loans, firewall, monitor, IDPS, hubs
    program      a user's own program; `cgroups` limits it, `last_words` says why it ended
    containers   the commands by which Podman or Docker runs an image as that program
    cells        a namespace for each visit to a router or proxy; `cell_network` sets one up
    wiring       making namespaces and plugging them into bridges; `batching` shares the tools
    waits/       making frames wait for an instance's modelled costs
    records      what a later controller needs to adopt an instance
    names        what an instance's namespace, ports and files are called

A thread of its own copies the connections of slots that move between instances: `mirroring/`.

The supervisor also reports settings of the machine's switch ports that lose packets:

    port_watch   the thread that looks for them, and sets `bfd` on the links
    port_faults  what counts as one
    tunnels      whether the way to a tunnel's far end carries the hosts' largest packets
    links        the ports' interfaces, and those at their far ends

All reach the machine through `ovs`, `namespaces`, `interfaces`, `netfilter/` and `tools`.
"""

from pathlib import Path

from controller.settings import Settings
from controller.vnf.netns import NetnsRuntime
from controller.vnf.runtime import Runtime
from controller.vnf.static import StaticRuntime

__all__ = ["open_runtime", "remove_instances"]


def open_runtime(settings: Settings) -> Runtime:
    """The runtime that the settings ask for. It changes nothing until it is told what to run."""
    if settings.runtime == "static":
        return StaticRuntime()
    own = NetnsRuntime(settings.state_dir, settings.nat_pool, emulate_costs=settings.emulate_costs)
    return StaticRuntime(others=own)


def remove_instances(state_dir: Path) -> None:
    """Stop whatever a controller with this state directory left running."""
    open_runtime(Settings(state_dir)).ensure(())
