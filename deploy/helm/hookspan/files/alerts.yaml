# Alerts for every hookspan that Prometheus scrapes. The replicas of one bridge share a job and a
# namespace. Each reports the whole backlog, so rules take the max; a standby calls its sources up,
# so they take the min. docs/runbook.md has an entry for each alert.
groups:
  - name: hookspan
    rules:
      - alert: HookspanDown
        # A target that never answered is known only by its job's name, and one that vanished only by its past.
        expr: |
          group by (namespace, job) (up{job=~".*hookspan.*"} or last_over_time(hookspan_build_info[6h]))
          unless group by (namespace, job) (hookspan_build_info)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ $labels.job }} answers, so webhooks are refused.
          runbook: docs/runbook.md#hookspandown

      - alert: HookspanBusDown
        expr: min by (namespace, job) (hookspan_bus_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The bus of {{ $labels.job }} takes no events, so webhooks get 503.
          runbook: docs/runbook.md#hookspanbusdown

      - alert: HookspanStateDown
        expr: min by (namespace, job) (hookspan_state_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The state store of {{ $labels.job }} does not answer, so pipelines stand still.
          runbook: docs/runbook.md#hookspanstatedown

      - alert: HookspanRefusingEvents
        expr: sum by (namespace, job, source) (rate(hookspan_events_received_total{outcome="unavailable"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Events of the source {{ $labels.source }} keep being refused by the bus.
          runbook: docs/runbook.md#hookspanrefusingevents

      - alert: HookspanSourceDown
        expr: min by (namespace, job, source) (hookspan_source_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The source {{ $labels.source }} is not receiving events.
          runbook: docs/runbook.md#hookspansourcedown

      - alert: HookspanSourceGap
        # A gap that is found at start-up is counted before the first scrape, so no increase shows.
        expr: |
          group by (namespace, job, source) (
            increase(hookspan_source_errors_total{reason="gap"}[1h]) > 0
            or (hookspan_source_errors_total{reason="gap"} > 0 unless hookspan_source_errors_total{reason="gap"} offset 1h)
          )
        labels: {severity: warning}
        annotations:
          summary: The subscription {{ $labels.source }} could not resume where it left off, so events may be missing.
          runbook: docs/runbook.md#hookspansourcegap

      - alert: HookspanSignaturesFailing
        # Strangers send bad signatures too. It matters when no good one comes with them.
        expr: |
          sum by (namespace, job, source) (increase(hookspan_events_received_total{outcome="unauthorized"}[30m])) >= 5
          unless sum by (namespace, job, source) (increase(hookspan_events_received_total{outcome=~"accepted|duplicate|unrouted"}[30m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Every request to the source {{ $labels.source }} has a wrong signature or secret.
          runbook: docs/runbook.md#hookspansignaturesfailing

      - alert: HookspanNeedsLogin
        expr: max by (namespace, job, connection) (hookspan_connection_needs_login) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The connection {{ $labels.connection }} is paused until someone runs `hookspan login {{ $labels.connection }}`.
          runbook: docs/runbook.md#hookspanneedslogin

      - alert: HookspanConnectionDown
        # A replica judges by its last call, so one that has handed its pipelines over may be out of date.
        expr: |
          group by (namespace, job, connection) (hookspan_connection_up == 0 and on (namespace, job, instance) hookspan_oldest_waiting_seconds > 0)
          unless max by (namespace, job, connection) (hookspan_connection_needs_login) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The connection {{ $labels.connection }} is failing, and its events wait.
          runbook: docs/runbook.md#hookspanconnectiondown

      - alert: HookspanDeadLetters
        expr: max by (namespace, job, pipeline) (hookspan_dead_letters) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Dead letters in the pipeline {{ $labels.pipeline }}: {{ $value }}."
          runbook: docs/runbook.md#hookspandeadletters

      - alert: HookspanLagGrowing
        # The least backlog of five minutes passes over bursts that drain.
        expr: |
          max by (namespace, job, pipeline) (min_over_time(hookspan_backlog[5m])) > 100
          and max by (namespace, job, pipeline) (deriv(hookspan_backlog[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The pipeline {{ $labels.pipeline }} falls further behind, with at least {{ $value }} events unfinished.
          runbook: docs/runbook.md#hookspanlaggrowing

      - alert: HookspanEventStuck
        expr: max by (namespace, job, pipeline) (hookspan_oldest_waiting_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An event in the pipeline {{ $labels.pipeline }} has waited {{ $value | humanizeDuration }}.
          runbook: docs/runbook.md#hookspaneventstuck

      - alert: HookspanPipelineStalled
        # The gauge has waited a minute already.
        expr: max by (namespace, job, pipeline) (hookspan_pipeline_stalled) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The pipeline {{ $labels.pipeline }} has events that are due, and tries none of them.
          runbook: docs/runbook.md#hookspanpipelinestalled

      - alert: HookspanPipelineUnowned
        expr: max by (namespace, job, pipeline) (hookspan_pipeline_owner) == 0 and max by (namespace, job, pipeline) (hookspan_backlog) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The pipeline {{ $labels.pipeline }} has events, and no replica runs it.
          runbook: docs/runbook.md#hookspanpipelineunowned

      - alert: HookspanOrphanedEvents
        expr: max by (namespace, job) (hookspan_orphaned_events) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Unfinished events of removed pipelines: {{ $value }}."
          runbook: docs/runbook.md#hookspanorphanedevents

      - alert: HookspanReloadRefused
        expr: min by (namespace, job) (hookspan_config_ok) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: An edit of the pipelines of {{ $labels.job }} was refused. The old ones run, and a restart would fail.
          runbook: docs/runbook.md#hookspanreloadrefused

      - alert: HookspanDiskFilling
        # Under a tenth is free, or under 40% and the last hour's pace would use that up in six hours.
        expr: |
          min by (namespace, job) (
            hookspan_disk_free_bytes / hookspan_disk_total_bytes < 0.1
            or (hookspan_disk_free_bytes / hookspan_disk_total_bytes < 0.4 and predict_linear(hookspan_disk_free_bytes[1h], 6 * 3600) < 0)
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.job }} is filling, with {{ $value | humanizePercentage }} free.
          runbook: docs/runbook.md#hookspandiskfilling

      - alert: HookspanBusFilling
        expr: max by (namespace, job) (hookspan_bus_bytes / hookspan_bus_limit_bytes) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The embedded bus of {{ $labels.job }} is at {{ $value | humanizePercentage }} of its limit.
          runbook: docs/runbook.md#hookspanbusfilling

      - alert: HookspanDamage
        # Damage that is found at start-up is counted before the first scrape, so no increase shows.
        expr: |
          group by (namespace, job, place) (
            increase(hookspan_damaged_total[1h]) > 0
            or (hookspan_damaged_total > 0 unless hookspan_damaged_total offset 1h)
          )
        labels: {severity: critical}
        annotations:
          summary: Part of the {{ $labels.place }} of {{ $labels.job }} could not be read, so events may be lost.
          runbook: docs/runbook.md#hookspandamage
