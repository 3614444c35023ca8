groups:
  - name: fpcd
    rules:
      - alert: FpcdDown
        expr: up{job="fpcd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The node does not answer."}
      - alert: FpcdCannotFinalize
        expr: fpcd_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Votes cannot become final; /readyz says why."}
      - alert: FpcdDutyLost
        expr: fpcd_duty_lost == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The node has lost its mana, its seat or its key; /v1/status has a notice."}
      - alert: FpcdVotesStalled
        expr: >-
          min_over_time(fpcd_open_votes[10m]) > 0
          and ignoring(outcome) increase(fpcd_rounds_total{outcome="counted"}[10m]) == 0
          and fpcd_open_votes offset 10m
        labels: {severity: warning}
        annotations: {summary: "Votes are open, but no round counts. Do the other ledgers submit them?"}
      - alert: FpcdReachableManaLow
        expr: fpcd_reachable_mana < 0.8
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Less than 80% of the mana answers; finality stops at two thirds."}
      - alert: FpcdBeaconHasNoMargin
        expr: fpcd_beacon_margin < 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The beacon stops if one more committee member fails."}
      - alert: FpcdClockOffset
        expr: abs(fpcd_clock_offset_seconds) > fpcd_period_seconds / 10
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The clock differs from the peers' by more than a tenth of a round."}
      - alert: FpcdUndecidedVotes
        expr: increase(fpcd_votes_ended_total{result="undecided"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Votes ran out of rounds; the ledger must submit them again."}
      - alert: FpcdKeyInUseElsewhere
        expr: delta(fpcd_key_copies[1h]) > 0
        labels: {severity: critical}
        annotations: {summary: "Another process was started with this node's key; shut it down."}
      - alert: FpcdDiskLow
        expr: fpcd_disk_free_bytes < fpcd_database_bytes + 1e9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The database may soon be unable to grow, which stops the node."}
      - alert: FpcdSystemClockWrong
        expr: fpcd_clock_lead_seconds != 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The node keeps another time than the system clock's."}
      - alert: FpcdSignerRefused
        expr: fpcd_signer_refusals_total > 0
        labels: {severity: warning}
        annotations: {summary: "A bug made the node draft a statement against its own; please report the log."}
      - alert: FpcdLossOverruled
        expr: increase(fpcd_overruled_losses_total[1h]) > 0
        labels: {severity: critical}
        annotations: {summary: "The ledger gave a vote wrong spends, and was told of a loss that is now replaced."}
      - alert: FpcdFull
        expr: fpcd_fullness > 0.9
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The open votes are near their limit, so new ones may get 429."}
      - alert: FpcdLogLinesLost
        expr: increase(fpcd_log_lines_dropped_total[15m]) > 0
        labels: {severity: info}
        annotations: {summary: "Nothing reads the node's standard error fast enough."}
      - alert: FpcdPeerBlacklisted
        expr: increase(fpcd_proofs_total{event="accepted"}[1h]) > 0
        labels: {severity: info}
        annotations: {summary: "A peer was proven berserk; see /v1/proofs."}
      - alert: FpcdGossiperQuiet
        expr: fpcd_quiet_gossipers > 0
        for: 10m
        labels: {severity: info}
        annotations: {summary: "A top holder's statements have stopped; see /v1/peers."}
