"""One module for each command; `chainloom.cli` loads its `command` when it is used."""
