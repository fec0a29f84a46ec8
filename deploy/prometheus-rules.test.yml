# promtool test rules deploy/prometheus-rules.test.yml
rule_files: [prometheus-rules.yml]
evaluation_interval: 5m

tests:
  - name: a sound archive raises nothing
    interval: 5m
    input_series:
      - {series: 'up{job="preservation"}', values: 1x600}
      - {series: preservation_last_pass_timestamp_seconds, values: 0+300x600}
      - {series: 'preservation_documents{state="lapsed"}', values: 0x600}
      - {series: 'preservation_documents{state="protected"}', values: 7x600}
      - {series: preservation_next_deadline_timestamp_seconds, values: 0x600}  # it has none
    promql_expr_test:
      - {expr: ALERTS, eval_time: 2d, exp_samples: []}

  - name: the server is down
    interval: 5m
    input_series:
      - {series: 'up{job="preservation"}', values: 0x12}
    alert_rule_test:
      - {alertname: PreservationNotScraped, eval_time: 25m}
      - alertname: PreservationNotScraped
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Nothing is known about the archive; check preservation-serve."}

  - name: the daemon has died ten days before a deadline
    interval: 5m
    input_series:
      - {series: preservation_last_pass_timestamp_seconds, values: 0x600}
      - {series: preservation_next_deadline_timestamp_seconds, values: 864000x600}
    alert_rule_test:
      - {alertname: PreservationNoPass, eval_time: 25h}
      - alertname: PreservationNoPass
        eval_time: 27h
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No pass has finished for a day; check the daemon."}
      - {alertname: PreservationDeadlineNear, eval_time: 23h}
      - alertname: PreservationDeadlineNear
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "A deadline is less than two weeks away and has not been met."}

  - name: each condition is told once, and a warning only if it lasts
    interval: 5m
    input_series:
      - {series: 'preservation_documents{state="lapsed"}', values: 3x100}
      - {series: 'preservation_attention{kind="lapse"}', values: 2x100}
      - {series: 'preservation_attention{kind="ledger"}', values: 2x100}
      - {series: 'preservation_attention{kind="backlog"}', values: 1x100}
    alert_rule_test:
      - alertname: PreservationLapsed
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, state: lapsed}
            exp_annotations: {summary: "3 documents have lost their protection."}
      - alertname: PreservationCritical
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, kind: ledger}
            exp_annotations: {summary: "ledger: see `preservation status`."}
      - {alertname: PreservationWarning, eval_time: 5h}
      - alertname: PreservationWarning
        eval_time: 7h
        exp_alerts:
          - exp_labels: {severity: warning, kind: backlog}
            exp_annotations: {summary: "backlog: see `preservation status`."}
