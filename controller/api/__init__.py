"""The controller's HTTP side: the API, the metrics and the health checks, over a `Service`.

A request passes these in order:

    server       listens on a socket
    guard        refuses strangers, other web pages and oversized requests
    app          puts the routes together, and answers /healthz, /readyz and /metrics
    routes       /api/v1: a route for each method of `Service`
    errors       turns each exception into a refusal

They use:

    exposition   writes the text of /metrics
    status_json  writes the status as JSON, a piece at a time
    token        keeps the token, and proves to a local client whose it is

The client imports `token`, so nothing heavy is loaded here.
"""

MAX_REQUEST_BYTES = 64 * 2**20  # as much as the reader takes in one file
