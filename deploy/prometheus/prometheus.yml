global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: chainloom
    static_configs:
      - targets: ["127.0.0.1:9653"]
    # A Prometheus on another machine needs a copy of the controller's token:
    # authorization: {credentials_file: /etc/prometheus/chainloom-token}
