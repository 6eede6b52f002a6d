# The controller, Prometheus and Grafana, beside the host's Open vSwitch.
# All three share the host's network, and listen on loopback only.
name: chainloom

services:
  controller:
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [serve, /etc/chainloom/chainloom.yaml]
    restart: unless-stopped
    network_mode: host
    # Instances are network namespaces on the host. With --runtime static, drop these three lines
    # and the two mounts under /run.
    privileged: true
    pid: host
    cgroup: host # a private cgroup namespace could not hand the cpu controller to instances
    volumes:
      - /run/openvswitch:/run/openvswitch
      - /run/netns:/run/netns:rshared
      # The whole directory, because editors replace a file when they save it.
      - /etc/chainloom:/etc/chainloom:ro
      # The same path on both sides lets the host's command line find the token.
      - /var/lib/chainloom:/var/lib/chainloom

  prometheus:
    image: prom/prometheus:v2.53.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    restart: unless-stopped
    network_mode: host
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for Grafana}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/chainloom.json
    restart: unless-stopped
    network_mode: host
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  prometheus:
  grafana:
