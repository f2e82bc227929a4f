rule_files: [../../monitoring/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy cluster, with a blip, raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="tandem"}', values: 1x20}
      - {series: tandem_lanes_ready, values: 1x20}
      - {series: 'tandem_stage_up{lane="0",stage="draft"}', values: 1x9 0 1x10}
      - {series: 'tandem_errors_total{kind="failed"}', values: 3x20}
      - {series: 'tandem_errors_total{kind="invalid"}', values: 0+9x20}
      - {series: 'tandem_errors_total{kind="overloaded"}', values: 0x8 5x11}
      - {series: 'tandem_fallbacks_total{lane="0",cause="preempted"}', values: 0x8 1x11}
      - {series: 'tandem_time_to_first_token_seconds_bucket{le="1"}', values: 0+9x20}
      - {series: 'tandem_time_to_first_token_seconds_bucket{le="+Inf"}', values: 0+9x20}
    alert_rule_test:
      - {alertname: TandemDown, eval_time: 10m}
      - {alertname: TandemStageDown, eval_time: 10m}
      - {alertname: TandemRequestsFailing, eval_time: 10m}
      - {alertname: TandemOverloaded, eval_time: 10m}
      - {alertname: TandemKvShort, eval_time: 10m}
      - {alertname: TandemSlowFirstToken, eval_time: 10m}
  - name: each trouble raises its alert
    interval: 1m
    input_series:
      - {series: tandem_lanes_ready, values: 0x10}
      - {series: 'up{job="tandem"}', values: 0x10}
      - {series: 'tandem_stage_up{lane="0",stage="draft"}', values: 0x10}
      - {series: 'tandem_errors_total{kind="failed"}', values: 0+1x10}
      - {series: 'tandem_errors_total{kind="overloaded"}', values: 0+1x10}
      - {series: 'tandem_fallbacks_total{lane="0",cause="preempted"}', values: 0+1x10}
      - {series: 'tandem_time_to_first_token_seconds_bucket{le="10"}', values: 0+1x10}
      - {series: 'tandem_time_to_first_token_seconds_bucket{le="100"}', values: 0+9x10}
      - {series: 'tandem_time_to_first_token_seconds_bucket{le="+Inf"}', values: 0+9x10}
    alert_rule_test:
      - alertname: TandemDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: Tandem can't generate.}
          - exp_labels: {severity: critical, job: tandem}
            exp_annotations: {summary: Tandem can't generate.}
      - alertname: TandemStageDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, lane: "0", stage: draft}
            exp_annotations: {summary: The draft stage of lane 0 is down.}
      - alertname: TandemRequestsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, kind: failed}
            exp_annotations: {summary: Requests have ended with a server error.}
      - alertname: TandemOverloaded
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, kind: overloaded}
            exp_annotations: {summary: Requests are being refused with 429.}
      - alertname: TandemKvShort
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, lane: "0", cause: preempted}
            exp_annotations: {summary: Lane 0 keeps preempting. Raise verify.kv_memory_mb.}
      - alertname: TandemSlowFirstToken
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: One request in twenty waits over 10 s for its first token.}
  - name: a target that is not there at all
    interval: 1m
    input_series: [{series: 'up{job="other"}', values: 1x10}]
    alert_rule_test:
      - alertname: TandemDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: tandem}
            exp_annotations: {summary: Tandem can't generate.}
  - name: of drafters that gain, lose, are left out, or have no load, the second and the third
    interval: 1m
    input_series:
      - {series: 'tandem_output_tokens_total{lane="0"}', values: 0+600x30}
      - {series: 'tandem_output_tokens_total{lane="1"}', values: 5x30}
      - {series: 'tandem_drafter_up{lane="1", drafter="draft"}', values: 1x30}
      - {series: 'tandem_drafter_up{lane="0", drafter="gains"}', values: 1x30}
      - {series: 'tandem_drafter_up{lane="0", drafter="loses"}', values: 1x30}
      - {series: 'tandem_drafter_up{lane="0", drafter="unused"}', values: 1x30}
      - {series: 'tandem_drafter_gain_ratio{lane="0", drafter="gains"}', values: 1.5x30}
      - {series: 'tandem_drafter_gain_ratio{lane="0", drafter="loses"}', values: 0.98x30}
      - {series: 'tandem_drafter_gain_ratio{lane="0", drafter="unused"}', values: 1.5x30}
      - {series: 'tandem_drafter_accepted_tokens_total{lane="0", drafter="gains", source="model"}', values: 0+200x30}
      - {series: 'tandem_drafter_accepted_tokens_total{lane="0", drafter="loses", source="model"}', values: 0+9x30}
      - {series: 'tandem_drafter_accepted_tokens_total{lane="0", drafter="unused", source="model"}', values: 70x30}
    alert_rule_test:
      - alertname: TandemDrafterAddsNothing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: info, lane: "0", drafter: loses}
            exp_annotations: {summary: The drafter loses of lane 0 is up and adds nothing. /status says why.}
          - exp_labels: {severity: info, lane: "0", drafter: unused}
            exp_annotations: {summary: The drafter unused of lane 0 is up and adds nothing. /status says why.}
