"""Boot a distribution's kernel in QEMU, and run the kernel tests or another command under it."""

import argparse
import compileall
import platform
import signal
import sys

from mininet_tests.kernel.guest import run_in_guest
from mininet_tests.kernel.packages import CHECKOUT, KernelError, fetch, stock_package

# Pytest rewrites each plugin that it loads, which is slow in the guest.
PYTEST = sys.executable, "-m", "pytest", "--disable-plugin-autoload", "-p", "timeout", "-v"
# Each file gets a boot of its own, as each begins with no module loaded.
KERNEL_TESTS = "stock_mininet", "full_links", "missing_modules"
RUNNER_FAILED = 125  # as for `env` and `timeout`, so that it is not taken for the command's status


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m mininet_tests.kernel", description=__doc__)
    parser.add_argument(
        "--kernel",
        metavar="PACKAGE_OR_DEB",
        help="a package in apt's lists, or a .deb file (default: the distribution's stock kernel)",
    )
    parser.add_argument(
        "--timeout",
        metavar="SECONDS",
        type=float,
        default=3600,
        help="when to stop the guest, by the host's clock (default: %(default)s)",
    )
    parser.add_argument(
        "command",
        metavar="COMMAND",
        nargs="*",
        help="after `--`: what to run as root in the checkout (default: the kernel tests)",
    )
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so as to clean up
    try:
        if platform.machine() != "x86_64":
            raise KernelError(
                f"the guest is an x86-64 PC that runs this machine's programs, and those are for "
                f"{platform.machine()}. `make test` tries this machine's own kernel"
            )
        kernel = fetch(arguments.kernel or stock_package())
        # Compiling is slow in the guest, and what the guest writes is lost.
        for package in ("benchmarks", "chainloom", "controller", "mininet_tests", "placement"):
            compileall.compile_dir(CHECKOUT / package, quiet=2)
        tests = [[*PYTEST, f"mininet_tests/kernel/{name}.py"] for name in KERNEL_TESTS]
        for command in [arguments.command] if arguments.command else tests:
            print(f"kernel: booting Linux {kernel.release} in QEMU", file=sys.stderr)
            if status := run_in_guest(kernel, command, arguments.timeout):
                return status
        return 0
    except KernelError as error:
        print(f"kernel: {error}", file=sys.stderr)
        return RUNNER_FAILED
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


if __name__ == "__main__":
    sys.exit(main())
