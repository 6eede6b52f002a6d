"""A Ryu app that logs how much each switch port sends, whenever it sends more than a trickle.

    sudo chainloom serve --app examples/own-app/port_monitor.py

It knows nothing of Chainloom, and runs on os-ken or, with `--framework ryu`, on Ryu.
"""

import time

try:
    from os_ken.base.app_manager import OSKenApp as RyuApp
    from os_ken.controller import ofp_event
    from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
    from os_ken.lib import hub
    from os_ken.ofproto import ofproto_v1_3
except ImportError:
    from ryu.base.app_manager import RyuApp
    from ryu.controller import ofp_event
    from ryu.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
    from ryu.lib import hub
    from ryu.ofproto import ofproto_v1_3

POLL_SECONDS = 1
BUSY_MBIT_PER_SECOND = 1


class PortMonitor(RyuApp):
    """Polls every switch's port counters, and turns them into rates."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.readings = {}  # for each datapath, each port's last (time, bytes sent)

    def start(self):
        super().start()
        self.threads.append(hub.spawn(self.poll))

    def poll(self):
        while self.is_active:
            for datapath in list(self.readings):
                parser = datapath.ofproto_parser
                datapath.send_msg(parser.OFPPortStatsRequest(datapath, 0, ofproto_v1_3.OFPP_ANY))
            hub.sleep(POLL_SECONDS)

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def state_change_handler(self, ev):
        if ev.state == MAIN_DISPATCHER:
            self.readings[ev.datapath] = {}
        else:
            self.readings.pop(ev.datapath, None)

    @set_ev_cls(ofp_event.EventOFPPortStatsReply, MAIN_DISPATCHER)
    def port_stats_handler(self, ev):
        datapath, now = ev.msg.datapath, time.monotonic()
        readings = self.readings[datapath]
        for port in ev.msg.body:
            if port.port_no in readings:
                then, sent = readings[port.port_no]
                rate = (port.tx_bytes - sent) * 8 / 1e6 / (now - then)
                if rate >= BUSY_MBIT_PER_SECOND:
                    self.logger.info(
                        "switch %x port %d sends %.1f Mbit/s", datapath.id, port.port_no, rate
                    )
            readings[port.port_no] = now, port.tx_bytes
