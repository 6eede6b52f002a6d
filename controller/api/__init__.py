"""The controller's HTTP side. The client imports `token`, so nothing heavy is loaded here."""

MAX_REQUEST_BYTES = 64 * 2**20  # as much as the reader takes in one file
