# These groups are a copy of monitoring/alerts.yml. A test checks that the two are equal.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: tandem
  labels: {release: kube-prometheus-stack}  # That chart reads only objects with its release's name.
spec:
  groups:
    - name: tandem
      rules:
        - alert: TandemDown
          expr: up{job="tandem"} == 0 or absent(up{job="tandem"}) or tandem_lanes_ready == 0
          for: 1m
          labels: {severity: critical}
          annotations: {summary: Tandem can't generate.}
        - alert: TandemStageDown
          expr: tandem_stage_up == 0
          for: 2m
          labels: {severity: warning}
          annotations: {summary: "The {{ $labels.stage }} stage of lane {{ $labels.lane }} is down."}
        - alert: TandemRequestsFailing
          expr: increase(tandem_errors_total{kind="failed"}[5m]) > 0
          labels: {severity: warning}
          annotations: {summary: Requests have ended with a server error.}
        - alert: TandemOverloaded
          expr: rate(tandem_errors_total{kind="overloaded"}[2m]) > 0
          for: 5m
          labels: {severity: warning}
          annotations: {summary: Requests are being refused with 429.}
        - alert: TandemKvShort
          expr: rate(tandem_fallbacks_total{cause="preempted"}[2m]) > 0
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "Lane {{ $labels.lane }} keeps preempting. Raise verify.kv_memory_mb."}
        - alert: TandemSlowFirstToken
          expr: histogram_quantile(0.95, sum by (le) (rate(tandem_time_to_first_token_seconds_bucket[5m]))) > 10
          for: 5m
          labels: {severity: warning}
          annotations: {summary: One request in twenty waits over 10 s for its first token.}
        - alert: TandemDrafterAddsNothing
          expr: >-
            (tandem_drafter_up == 1 and on (lane) rate(tandem_output_tokens_total[5m]) > 0)
            unless on (lane, drafter)
            (tandem_drafter_gain_ratio > 1.03 and on (lane, drafter) rate(tandem_drafter_accepted_tokens_total[5m]) > 0)
          for: 15m
          labels: {severity: info}
          annotations: {summary: "The drafter {{ $labels.drafter }} of lane {{ $labels.lane }} is up and adds nothing. /status says why."}
