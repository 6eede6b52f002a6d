apiVersion: 1
providers:
  - name: Chainloom
    type: file
    options: {path: /etc/grafana/dashboards}
