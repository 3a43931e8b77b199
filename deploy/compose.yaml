# hookspan on NATS, with Prometheus and Grafana, to try on one machine. Every port is on loopback.
#
#   HOOKSPAN_ADMIN_TOKEN=choose-a-token docker compose --file deploy/compose.yaml up --build
#
# Webhooks go to port 8080, the console is on 8081, Prometheus on 9090 and the dashboard on 3000.
# PIPELINES names a folder to run in place of the quickstart, and deploy/.env holds its variables.
name: hookspan

services:
  hookspan:
    build: {context: .., dockerfile: deploy/Dockerfile}
    environment:
      HOOKSPAN_BUS: nats://nats:4222
      # A published port does not count as loopback inside the container.
      HOOKSPAN_ADMIN_TOKEN: ${HOOKSPAN_ADMIN_TOKEN:?choose a token for the console}
    env_file:
      - {path: .env, required: false}
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    volumes:
      - ${PIPELINES:-../pipelines/quickstart}:/etc/hookspan/pipelines:ro
      - hookspan:/var/lib/hookspan
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 40s
    restart: unless-stopped
    depends_on: [nats]

  nats:
    image: nats:2.12-alpine
    command: [--config, /etc/nats/nats.conf]
    volumes:
      - ./compose/nats.conf:/etc/nats/nats.conf:ro
      - nats:/data
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./compose/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./helm/hookspan/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/hookspan.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./compose/grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./compose/grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/hookspan.yaml:ro
      - ./helm/hookspan/files/dashboard.json:/etc/grafana/dashboards/hookspan.json:ro
    restart: unless-stopped

volumes:
  hookspan:
  nats:
  prometheus:
