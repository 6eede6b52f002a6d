"""A real Prometheus beside a lab. It lives and dies with the lab, and so does its data."""

import http.client
import json
import os
import subprocess
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

from chainloom.lab.emulation import Lab
from chainloom.lab.errors import LabError, wait_for
from chainloom.lab.serving import listen_on_loopback

USUAL_PORT = 9090
# There in a checkout; a wheel has no deploy folder.
_ALERTS = Path(__file__).parents[3] / "deploy/prometheus/alerts.yml"


def start_prometheus(lab: Lab) -> str:
    """Start one that scrapes the lab's controller, and return its URL once it is ready."""
    directory = lab.sandbox.directory / "prometheus"
    directory.mkdir()
    target = urlsplit(lab.controller.url).netloc
    configuration = {
        "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
        "rule_files": [str(_ALERTS)] if _ALERTS.exists() else [],
        "scrape_configs": [{"job_name": "chainloom", "static_configs": [{"targets": [target]}]}],
    }
    (directory / "prometheus.yml").write_text(json.dumps(configuration))
    with listen_on_loopback(None, USUAL_PORT) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with (directory / "log").open("w") as log:
        process = lab.sandbox.popen(
            [
                "prometheus",
                f"--config.file={directory}/prometheus.yml",
                f"--storage.tsdb.path={directory}/data",
                f"--web.listen-address={address}",
            ],
            network=Path(f"/proc/{os.getpid()}/ns/net"),
            stdout=log,
            stderr=subprocess.STDOUT,
        )

    def ready() -> bool:
        if process.poll() is not None:
            last_words = (directory / "log").read_text().strip().rpartition("\n")[2]
            raise LabError(f"Prometheus has stopped: {last_words}")
        try:
            with closing(http.client.HTTPConnection(address, timeout=5)) as connection:
                connection.request("GET", "/-/ready")
                return connection.getresponse().status == http.HTTPStatus.OK
        except (OSError, http.client.HTTPException):
            return False

    wait_for(ready, "Prometheus to start")
    return f"http://{address}"
