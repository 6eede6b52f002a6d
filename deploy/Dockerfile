# From the repository's root: docker build -f deploy/Dockerfile -t chainloom .
FROM python:3.11-slim-bookworm

# openvswitch-switch is here for ovs-vsctl: the switches themselves run on the host.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends iproute2 nftables openvswitch-switch \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY chainloom /src/chainloom
COPY controller /src/controller
COPY placement /src/placement
COPY deploy /src/deploy
RUN pip install --no-cache-dir /src && rm -rf /src

VOLUME /var/lib/chainloom
HEALTHCHECK CMD ["python", "-c", "from chainloom.client import Client; exit(not Client().healthy())"]
ENTRYPOINT ["chainloom"]
CMD ["serve"]
