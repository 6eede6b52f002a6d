"""Tests under a distribution's own kernel, booted in QEMU. docs/systems.md says how to run them.

| `__main__.py` | The command line |
| `packages.py` | Downloads and unpacks a kernel package |
| `guest.py`, `init.sh` | Boot that kernel on this machine's files, and run a command there |
| `network.py` | Stock Mininet beside `chainloom serve` |
| `stock_mininet.py` | The kernel tests, on that network |
| `full_links.py` | The tests of load, on that network with limited links |
| `missing_modules.py` | The test of `doctor`, with modules that cannot be loaded |
| `readme.py` | The README's Mininet example, in its form for the kernel datapath |

The last four need the guest, so their names keep pytest from collecting them unless asked to.
"""
