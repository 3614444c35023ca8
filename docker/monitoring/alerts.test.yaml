rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'fpcd_open_votes{instance="stalled"}', values: 3x20}
      - {series: 'fpcd_rounds_total{instance="stalled",outcome="counted"}', values: 7x20}
      - {series: 'fpcd_open_votes{instance="busy"}', values: 3x20}
      - {series: 'fpcd_rounds_total{instance="busy",outcome="counted"}', values: 0+60x20}
      - {series: 'fpcd_clock_offset_seconds{instance="behind"}', values: -0.2x20}
      - {series: 'fpcd_period_seconds{instance="behind"}', values: 1x20}
      - {series: 'fpcd_duty_lost{instance="dropped",duty="mana"}', values: 1x20}
      - {series: 'fpcd_duty_lost{instance="dropped",duty="key"}', values: 1 1 0x18}
    alert_rule_test:
      - eval_time: 15m
        alertname: FpcdDutyLost
        exp_alerts:
          - exp_labels: {severity: warning, instance: dropped, duty: mana}
            exp_annotations: {summary: "The node has lost its mana, its seat or its key; /v1/status has a notice."}
      - eval_time: 2m
        alertname: FpcdVotesStalled
        exp_alerts: []
      - eval_time: 15m
        alertname: FpcdVotesStalled
        exp_alerts:
          - exp_labels: {severity: warning, instance: stalled}
            exp_annotations: {summary: "Votes are open, but no round counts. Do the other ledgers submit them?"}
      - eval_time: 15m
        alertname: FpcdClockOffset
        exp_alerts:
          - exp_labels: {severity: warning, instance: behind}
            exp_annotations: {summary: "The clock differs from the peers' by more than a tenth of a round."}
