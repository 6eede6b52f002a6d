"""For `doctor`, in a sandbox: start each built-in VNF on switch 1, and print why any failed."""

import json
import sys
from pathlib import Path

from controller.settings import Settings
from controller.values.instances import InstanceId, InstanceSpec
from controller.vnf import open_runtime
from placement.definitions import Definitions
from placement.model import NANOCORES_PER_CORE


def main() -> None:
    state_dir = Path(sys.argv[1])
    state_dir.mkdir()
    built_in = Definitions()
    specs = [
        InstanceSpec(InstanceId(vnf, "s1"), 1, built_in.vnf(vnf), NANOCORES_PER_CORE)
        for vnf in built_in.vnf_names
    ]
    results = open_runtime(Settings(state_dir)).ensure(specs)
    causes = {id.vnf: result if isinstance(result, str) else None for id, result in results.items()}
    print(json.dumps(causes))


if __name__ == "__main__":
    main()
