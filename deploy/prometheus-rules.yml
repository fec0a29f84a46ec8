# For a job named "preservation" that scrapes /metrics with a read token.
groups:
  - name: preservation
    rules:
      - alert: PreservationNotScraped
        expr: absent(up{job="preservation"} == 1)
        for: 30m
        labels: {severity: critical}
        annotations: {summary: "Nothing is known about the archive; check preservation-serve."}
      - alert: PreservationNoPass
        expr: time() - preservation_last_pass_timestamp_seconds > 26 * 3600
        labels: {severity: critical}
        annotations: {summary: "No pass has finished for a day; check the daemon."}
      - alert: PreservationLapsed
        expr: preservation_documents{state="lapsed"} > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $value }} documents have lost their protection."}
      - alert: PreservationDeadlineNear
        expr: (preservation_next_deadline_timestamp_seconds > 0) - time() < 14 * 86400
        for: 1d
        labels: {severity: critical}
        annotations: {summary: "A deadline is less than two weeks away and has not been met."}
      - alert: PreservationCritical
        expr: preservation_attention{kind!~"lapse|no_pass"} == 2
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.kind }}: see `preservation status`."}
      - alert: PreservationWarning
        expr: preservation_attention == 1
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.kind }}: see `preservation status`."}
