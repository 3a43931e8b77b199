# For `promtool test rules`: each alert is quiet at first, fires, and clears. a and b are replicas.
rule_files: [../../deploy/helm/hookspan/files/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: one replica may go, but not the last
    interval: 1m
    input_series:
      - series: 'hookspan_build_info{job="hookspan", instance="a"}'
        values: 1 stale
      - series: 'hookspan_build_info{job="hookspan", instance="b"}'
        values: 1x9 stale _x9 1x5
    alert_rule_test:
      - {alertname: HookspanDown, eval_time: 9m, exp_alerts: []}
      - alertname: HookspanDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical}
            exp_annotations:
              summary: No replica of hookspan answers, so webhooks are refused.
              runbook: docs/runbook.md#hookspandown
      - {alertname: HookspanDown, eval_time: 22m, exp_alerts: []}

  - name: a bridge that never came up is down
    interval: 1m
    input_series:
      - series: 'up{job="hookspan", instance="a"}'
        values: 0x9 1x5
      - series: 'hookspan_build_info{job="hookspan", instance="a"}'
        values: _x10 1x5
    alert_rule_test:
      - {alertname: HookspanDown, eval_time: 1m, exp_alerts: []}
      - alertname: HookspanDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical}
            exp_annotations:
              summary: No replica of hookspan answers, so webhooks are refused.
              runbook: docs/runbook.md#hookspandown
      - {alertname: HookspanDown, eval_time: 12m, exp_alerts: []}

  - name: one replica without its bus is enough
    interval: 1m
    input_series:
      - series: 'hookspan_bus_up{job="hookspan", instance="a"}'
        values: 1x20
      - series: 'hookspan_bus_up{job="hookspan", instance="b"}'
        values: 1 0 1 0x6 1x10
    alert_rule_test:
      - {alertname: HookspanBusDown, eval_time: 4m, exp_alerts: []}
      - alertname: HookspanBusDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical}
            exp_annotations:
              summary: The bus of hookspan takes no events, so webhooks get 503.
              runbook: docs/runbook.md#hookspanbusdown
      - {alertname: HookspanBusDown, eval_time: 11m, exp_alerts: []}

  - name: one replica without its store is enough
    interval: 1m
    input_series:
      - series: 'hookspan_state_up{job="hookspan", instance="a"}'
        values: 1x20
      - series: 'hookspan_state_up{job="hookspan", instance="b"}'
        values: 1 0 1 0x6 1x10
    alert_rule_test:
      - {alertname: HookspanStateDown, eval_time: 4m, exp_alerts: []}
      - alertname: HookspanStateDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical}
            exp_annotations:
              summary: The state store of hookspan does not answer, so pipelines stand still.
              runbook: docs/runbook.md#hookspanstatedown
      - {alertname: HookspanStateDown, eval_time: 11m, exp_alerts: []}

  - name: a burst of 503s passes, and a run of them does not
    interval: 1m
    input_series:
      - series: 'hookspan_events_received_total{job="hookspan", instance="a", source="s", outcome="unavailable"}'
        values: 0 50x19 50+1x15 65x10
    alert_rule_test:
      - {alertname: HookspanRefusingEvents, eval_time: 12m, exp_alerts: []}
      - alertname: HookspanRefusingEvents
        eval_time: 34m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical, source: s}
            exp_annotations:
              summary: Events of the source s keep being refused by the bus.
              runbook: docs/runbook.md#hookspanrefusingevents
      - {alertname: HookspanRefusingEvents, eval_time: 45m, exp_alerts: []}

  - name: a standby does not hide the owner's lost subscription
    interval: 1m
    input_series:
      - series: 'hookspan_source_up{job="hookspan", instance="a", source="s"}'
        values: 1x20
      - series: 'hookspan_source_up{job="hookspan", instance="b", source="s"}'
        values: 1 0x9 1x9
    alert_rule_test:
      - {alertname: HookspanSourceDown, eval_time: 4m, exp_alerts: []}
      - alertname: HookspanSourceDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical, source: s}
            exp_annotations:
              summary: The source s is not receiving events.
              runbook: docs/runbook.md#hookspansourcedown
      - {alertname: HookspanSourceDown, eval_time: 12m, exp_alerts: []}

  - name: a gap is reported for an hour
    interval: 1m
    input_series:
      - series: 'hookspan_source_errors_total{job="hookspan", instance="a", source="s", reason="gap"}'
        values: 0x9 1x70
    alert_rule_test:
      - {alertname: HookspanSourceGap, eval_time: 9m, exp_alerts: []}
      - alertname: HookspanSourceGap
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning, source: s}
            exp_annotations:
              summary: The subscription s could not resume where it left off, so events may be missing.
              runbook: docs/runbook.md#hookspansourcegap
      - {alertname: HookspanSourceGap, eval_time: 72m, exp_alerts: []}

  - name: so is a gap that a new replica finds before its first scrape
    interval: 1m
    input_series:
      - series: 'hookspan_source_errors_total{job="hookspan", instance="a", source="s", reason="gap"}'
        values: _x10 1x70
    alert_rule_test:
      - {alertname: HookspanSourceGap, eval_time: 9m, exp_alerts: []}
      - alertname: HookspanSourceGap
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning, source: s}
            exp_annotations:
              summary: The subscription s could not resume where it left off, so events may be missing.
              runbook: docs/runbook.md#hookspansourcegap
      - {alertname: HookspanSourceGap, eval_time: 72m, exp_alerts: []}

  - name: bad signatures matter only without good ones
    interval: 1m
    input_series:
      - series: 'hookspan_events_received_total{job="hookspan", instance="a", source="s", outcome="unauthorized"}'
        values: 0+1x70
      - series: 'hookspan_events_received_total{job="hookspan", instance="b", source="s", outcome="accepted"}'
        values: 0+1x20 20x39 21x9
    alert_rule_test:
      - {alertname: HookspanSignaturesFailing, eval_time: 20m, exp_alerts: []}
      - alertname: HookspanSignaturesFailing
        eval_time: 58m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning, source: s}
            exp_annotations:
              summary: Every request to the source s has a wrong signature or secret.
              runbook: docs/runbook.md#hookspansignaturesfailing
      - {alertname: HookspanSignaturesFailing, eval_time: 63m, exp_alerts: []}

  - name: a login is asked for once
    interval: 1m
    input_series:
      - series: 'hookspan_connection_needs_login{job="hookspan", instance="a", connection="c"}'
        values: 0 1x6 0x5
      - series: 'hookspan_connection_needs_login{job="hookspan", instance="b", connection="c"}'
        values: 0 1x6 0x5
    alert_rule_test:
      - {alertname: HookspanNeedsLogin, eval_time: 2m, exp_alerts: []}
      - alertname: HookspanNeedsLogin
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical, connection: c}
            exp_annotations:
              summary: The connection c is paused until someone runs `hookspan login c`.
              runbook: docs/runbook.md#hookspanneedslogin
      - {alertname: HookspanNeedsLogin, eval_time: 9m, exp_alerts: []}

  - name: a connection that needs a login is not also reported as down
    interval: 1m
    input_series:
      - series: 'hookspan_connection_up{job="hookspan", instance="a", connection="c"}'
        values: 0x34 1x5
      - series: 'hookspan_connection_needs_login{job="hookspan", instance="a", connection="c"}'
        values: 1x19 0x20
      - series: 'hookspan_oldest_waiting_seconds{job="hookspan", instance="a", pipeline="p"}'
        values: 60+60x40
    alert_rule_test:
      - {alertname: HookspanConnectionDown, eval_time: 15m, exp_alerts: []}
      - alertname: HookspanConnectionDown
        eval_time: 32m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning, connection: c}
            exp_annotations:
              summary: The connection c is failing, and its events wait.
              runbook: docs/runbook.md#hookspanconnectiondown
      - {alertname: HookspanConnectionDown, eval_time: 36m, exp_alerts: []}

  - name: a replica that no longer calls a connection has no say on it
    interval: 1m
    input_series:
      - series: 'hookspan_connection_up{job="hookspan", instance="a", connection="c"}'
        values: 0x30
      - series: 'hookspan_oldest_waiting_seconds{job="hookspan", instance="a", pipeline="p"}'
        values: 60+60x15 0x15
    alert_rule_test:
      - {alertname: HookspanConnectionDown, eval_time: 5m, exp_alerts: []}
      - alertname: HookspanConnectionDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning, connection: c}
            exp_annotations:
              summary: The connection c is failing, and its events wait.
              runbook: docs/runbook.md#hookspanconnectiondown
      - {alertname: HookspanConnectionDown, eval_time: 18m, exp_alerts: []}

  - name: dead letters are counted once, not once a replica
    interval: 1m
    input_series:
      - series: 'hookspan_dead_letters{job="hookspan", instance="a", pipeline="p"}'
        values: 0 0 3x5 0x5
      - series: 'hookspan_dead_letters{job="hookspan", instance="b", pipeline="p"}'
        values: 0 0 3x5 0x5
    alert_rule_test:
      - {alertname: HookspanDeadLetters, eval_time: 1m, exp_alerts: []}
      - alertname: HookspanDeadLetters
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning, pipeline: p}
            exp_annotations:
              summary: "Dead letters in the pipeline p: 3."
              runbook: docs/runbook.md#hookspandeadletters
      - {alertname: HookspanDeadLetters, eval_time: 9m, exp_alerts: []}

  - name: a large backlog may drain, but not grow
    interval: 1m
    input_series:
      - series: 'hookspan_backlog{job="hookspan", instance="a", pipeline="p"}'
        values: 5000-200x20 1000+100x29 0x10
      - series: 'hookspan_backlog{job="hookspan", instance="b", pipeline="p"}'
        values: 5000-200x20 1000+100x29 0x10
    alert_rule_test:
      - {alertname: HookspanLagGrowing, eval_time: 19m, exp_alerts: []}
      - alertname: HookspanLagGrowing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning, pipeline: p}
            exp_annotations:
              summary: The pipeline p falls further behind, with at least 3400 events unfinished.
              runbook: docs/runbook.md#hookspanlaggrowing
      - {alertname: HookspanLagGrowing, eval_time: 53m, exp_alerts: []}

  - name: the owner's oldest event counts
    interval: 1m
    input_series:
      - series: 'hookspan_oldest_waiting_seconds{job="hookspan", instance="a", pipeline="p"}'
        values: 0x40
      - series: 'hookspan_oldest_waiting_seconds{job="hookspan", instance="b", pipeline="p"}'
        values: 0+60x30 0x9
    alert_rule_test:
      - {alertname: HookspanEventStuck, eval_time: 15m, exp_alerts: []}
      - alertname: HookspanEventStuck
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning, pipeline: p}
            exp_annotations:
              summary: An event in the pipeline p has waited 25m 0s.
              runbook: docs/runbook.md#hookspaneventstuck
      - {alertname: HookspanEventStuck, eval_time: 32m, exp_alerts: []}

  - name: a standby does not hide the owner's stall
    interval: 1m
    input_series:
      - series: 'hookspan_pipeline_stalled{job="hookspan", instance="a", pipeline="p"}'
        values: 0x20
      - series: 'hookspan_pipeline_stalled{job="hookspan", instance="b", pipeline="p"}'
        values: 0 1 0x3 1x4 0x9
    alert_rule_test:
      - {alertname: HookspanPipelineStalled, eval_time: 1m, exp_alerts: []}
      - alertname: HookspanPipelineStalled
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical, pipeline: p}
            exp_annotations:
              summary: The pipeline p has events that are due, and tries none of them.
              runbook: docs/runbook.md#hookspanpipelinestalled
      - {alertname: HookspanPipelineStalled, eval_time: 11m, exp_alerts: []}

  - name: a pipeline needs one owner among the replicas
    interval: 1m
    input_series:
      - series: 'hookspan_backlog{job="hookspan", instance="a", pipeline="p"}'
        values: 7x30
      - series: 'hookspan_pipeline_owner{job="hookspan", instance="a", pipeline="p"}'
        values: 1x9 0x20
      - series: 'hookspan_pipeline_owner{job="hookspan", instance="b", pipeline="p"}'
        values: 0x19 1x10
    alert_rule_test:
      - {alertname: HookspanPipelineUnowned, eval_time: 9m, exp_alerts: []}
      - alertname: HookspanPipelineUnowned
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical, pipeline: p}
            exp_annotations:
              summary: The pipeline p has events, and no replica runs it.
              runbook: docs/runbook.md#hookspanpipelineunowned
      - {alertname: HookspanPipelineUnowned, eval_time: 21m, exp_alerts: []}

  - name: a removed pipeline's events are not forgotten
    interval: 1m
    input_series:
      - series: 'hookspan_orphaned_events{job="hookspan", instance="a"}'
        values: 0 12x39 0x5
      - series: 'hookspan_orphaned_events{job="hookspan", instance="b"}'
        values: 0 12x39 0x5
    alert_rule_test:
      - {alertname: HookspanOrphanedEvents, eval_time: 20m, exp_alerts: []}
      - alertname: HookspanOrphanedEvents
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning}
            exp_annotations:
              summary: "Unfinished events of removed pipelines: 12."
              runbook: docs/runbook.md#hookspanorphanedevents
      - {alertname: HookspanOrphanedEvents, eval_time: 42m, exp_alerts: []}

  - name: one replica with a refused edit is enough
    interval: 1m
    input_series:
      - series: 'hookspan_config_ok{job="hookspan", instance="a"}'
        values: 1x20
      - series: 'hookspan_config_ok{job="hookspan", instance="b"}'
        values: 1 0x6 1x10
    alert_rule_test:
      - {alertname: HookspanReloadRefused, eval_time: 2m, exp_alerts: []}
      - alertname: HookspanReloadRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning}
            exp_annotations:
              summary: An edit of the pipelines of hookspan was refused. The old ones run, and a restart would fail.
              runbook: docs/runbook.md#hookspanreloadrefused
      - {alertname: HookspanReloadRefused, eval_time: 9m, exp_alerts: []}

  - name: a disk is nearly full
    interval: 1m
    input_series:
      - series: 'hookspan_disk_total_bytes{job="hookspan", instance="a"}'
        values: 1000x60
      - series: 'hookspan_disk_free_bytes{job="hookspan", instance="a"}'
        values: 200x19 50x19 900x20
    alert_rule_test:
      - {alertname: HookspanDiskFilling, eval_time: 19m, exp_alerts: []}
      - alertname: HookspanDiskFilling
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning}
            exp_annotations:
              summary: The disk of hookspan is filling, with 5% free.
              runbook: docs/runbook.md#hookspandiskfilling
      - {alertname: HookspanDiskFilling, eval_time: 42m, exp_alerts: []}

  - name: a disk will be full within hours
    interval: 1m
    input_series:
      - series: 'hookspan_disk_total_bytes{job="hookspan", instance="a"}'
        values: 1000x60
      - series: 'hookspan_disk_free_bytes{job="hookspan", instance="a"}'
        values: 500-5x40 900x19
    alert_rule_test:
      - {alertname: HookspanDiskFilling, eval_time: 20m, exp_alerts: []}
      - alertname: HookspanDiskFilling
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning}
            exp_annotations:
              summary: The disk of hookspan is filling, with 30% free.
              runbook: docs/runbook.md#hookspandiskfilling
      - {alertname: HookspanDiskFilling, eval_time: 43m, exp_alerts: []}

  - name: the embedded bus nears its limit
    interval: 1m
    input_series:
      - series: 'hookspan_bus_limit_bytes{job="hookspan", instance="a"}'
        values: 1000x30
      - series: 'hookspan_bus_bytes{job="hookspan", instance="a"}'
        values: 700x9 900x9 100x10
    alert_rule_test:
      - {alertname: HookspanBusFilling, eval_time: 9m, exp_alerts: []}
      - alertname: HookspanBusFilling
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: warning}
            exp_annotations:
              summary: The embedded bus of hookspan is at 90% of its limit.
              runbook: docs/runbook.md#hookspanbusfilling
      - {alertname: HookspanBusFilling, eval_time: 22m, exp_alerts: []}

  - name: damage is reported for an hour
    interval: 1m
    input_series:
      - series: 'hookspan_damaged_total{job="hookspan", instance="a", place="state"}'
        values: 0x9 1x70
      - series: 'hookspan_damaged_total{job="hookspan", instance="a", place="bus"}'
        values: 0x80
    alert_rule_test:
      - {alertname: HookspanDamage, eval_time: 9m, exp_alerts: []}
      - alertname: HookspanDamage
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical, place: state}
            exp_annotations:
              summary: Part of the state of hookspan could not be read, so events may be lost.
              runbook: docs/runbook.md#hookspandamage
      - {alertname: HookspanDamage, eval_time: 72m, exp_alerts: []}

  - name: so is damage that is found before the first scrape
    interval: 1m
    input_series:
      - series: 'hookspan_damaged_total{job="hookspan", instance="a", place="bus"}'
        values: _x10 1x70
      - series: 'hookspan_damaged_total{job="hookspan", instance="a", place="state"}'
        values: 0x80
    alert_rule_test:
      - {alertname: HookspanDamage, eval_time: 9m, exp_alerts: []}
      - alertname: HookspanDamage
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: hookspan, severity: critical, place: bus}
            exp_annotations:
              summary: Part of the bus of hookspan could not be read, so events may be lost.
              runbook: docs/runbook.md#hookspandamage
      - {alertname: HookspanDamage, eval_time: 72m, exp_alerts: []}
