apiVersion: 1
providers:
  - {name: hookspan, type: file, options: {path: /etc/grafana/dashboards}}
