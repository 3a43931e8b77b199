# One replica with a volume, behind an Ingress, with pipelines in the values.
pipelines:
  roadmap.yaml: |
    connections:
      tracker:
        type: http
        url: ${TRACKER_URL}
        token: ${file:/run/secrets/tracker/token}
    sources:
      roadmap:
        type: cycle.webhook
        secret: ${CYCLE_SECRET}
    pipelines:
      track:
        from: roadmap
        steps:
          - type: http
            connection: tracker
            json:
              text: "{{#if data.value}}{{data.value}}{{/if}}"
              y: 8388608

secrets:
  env: [hookspan]
  files: [tracker]
bus:
  maxSize: 2GiB
persistence:
  size: 4Gi
  storageClass: ssd
ingress:
  enabled: true
  className: traefik
  host: hooks.example.com
  tlsSecret: hooks-tls
