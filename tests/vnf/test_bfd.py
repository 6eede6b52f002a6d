"""Which interfaces get which BFD settings, and whose settings are undone."""

from controller.values.network import BfdLink, End
from controller.vnf import bfd
from controller.vnf.ovs import Layout, Port

LINK = BfdLink((End(1, 5), End(2, 6)))


def layout(**fields) -> Layout:
    """The link's ends, `a5` with these fields and `b6`, and a host's port."""
    ports = {"a5": Port("a", 5, None, **fields), "b6": Port("b", 6, None), "a1": Port("a", 1, None)}
    return Layout({1: ["a"], 2: ["b"]}, ports)


def wanted(layout, link=LINK, shaped=(), far_ends_too=False):
    return bfd.wanted_settings(layout, [link], shaped, far_ends_too=far_ends_too)


def test_a_link_that_can_be_full_gets_slow_timers():
    assert wanted(layout()) == {"a5": bfd.FAST, "b6": bfd.FAST}
    assert wanted(layout(), shaped={"a5"}) == {"a5": bfd.SLOW, "b6": bfd.FAST}
    assert wanted(layout(), LINK._replace(was_full=True)) == {"a5": bfd.SLOW, "b6": bfd.SLOW}


def test_no_link_gets_bfd_at_one_end_alone():
    to_elsewhere = BfdLink((End(1, 5), End(9, 1)))
    assert wanted(layout(), to_elsewhere) == {}
    assert wanted(layout(), to_elsewhere, far_ends_too=True) == {"a5": bfd.FAST}
    assert wanted(layout(bfd={"enable": "false"})) == wanted(layout(patch_peer="b6")) == {}


def test_only_its_own_settings_are_undone_and_none_is_made_twice():
    ours = layout(bfd={**bfd.FAST, "cpath_down": "false"}, bfd_owner="us")
    assert list(bfd.commands(ours, {"a5": bfd.FAST}, "us")) == []
    assert list(bfd.commands(ours, {}, "another")) == []
    undoing = [word for command in bfd.commands(ours, {}, "us") for word in command]
    assert {"a5", *bfd.FAST} <= set(undoing) and not {"b6", "cpath_down"} & set(undoing)
