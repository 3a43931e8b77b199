global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: hookspan
    static_configs:
      - targets: [hookspan:8081]
