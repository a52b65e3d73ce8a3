rule_files: [rules.yml]
evaluation_interval: 1m

# Each fault begins at minute 5: its alert is silent one minute before it is due, and then fires.
tests:
  - interval: 1m
    input_series:
      - series: gridfly_alarm{job="gridfly"}
        values: 0x4 1x40
    alert_rule_test:
      - { eval_time: 4m, alertname: GridflyRobustnessLow, exp_alerts: [] }
      - eval_time: 5m
        alertname: GridflyRobustnessLow
        exp_alerts:
          - exp_labels: { job: gridfly, severity: critical }
            exp_annotations:
              summary: R_CF is under its threshold.

  - interval: 1m
    input_series:
      - series: up{job="gridfly"}
        values: 1x4 0x40
    alert_rule_test:
      - { eval_time: 9m, alertname: GridflyDown, exp_alerts: [] }
      - eval_time: 10m
        alertname: GridflyDown
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning }
            exp_annotations:
              summary: The daemon cannot be scraped.

  - interval: 1m
    input_series:
      - series: gridfly_state{job="gridfly", state="isolated"}
        values: 0x4 1x40
    alert_rule_test:
      - { eval_time: 6m, alertname: GridflyIsolated, exp_alerts: [] }
      - eval_time: 7m
        alertname: GridflyIsolated
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, state: isolated }
            exp_annotations:
              summary: No neighbour answers, so R_CF is out of date.

  - interval: 1m
    input_series:
      - series: gridfly_partial{job="gridfly"}
        values: 0x4 1x40
    alert_rule_test:
      - { eval_time: 9m, alertname: GridflyPartial, exp_alerts: [] }
      - eval_time: 10m
        alertname: GridflyPartial
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning }
            exp_annotations:
              summary: R_CF leaves out part of the grid.

  - interval: 1m
    input_series:
      - series: gridfly_healthy{job="gridfly"}
        values: 1x4 0x40
    alert_rule_test:
      - { eval_time: 14m, alertname: GridflyNoCurrentResult, exp_alerts: [] }
      - eval_time: 15m
        alertname: GridflyNoCurrentResult
        exp_alerts:
          - exp_labels: { job: gridfly, severity: critical }
            exp_annotations:
              summary: There is no current R_CF, so the alarm cannot be raised.

  - interval: 1m
    input_series:
      - series: gridfly_source_quality{job="gridfly", quality="good"}
        values: 1x4 0x40
    alert_rule_test:
      - { eval_time: 6m, alertname: GridflySourceFailing, exp_alerts: [] }
      - eval_time: 7m
        alertname: GridflySourceFailing
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, quality: good }
            exp_annotations:
              summary: The measurement source gives no new readings.

  - interval: 1m
    input_series:
      - series: gridfly_drops_total{job="gridfly", reason="mismatch"}
        values: 0x4 10+10x40
    alert_rule_test:
      - { eval_time: 14m, alertname: GridflyRefusingFrames, exp_alerts: [] }
      - eval_time: 15m
        alertname: GridflyRefusingFrames
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, reason: mismatch }
            exp_annotations:
              summary: A sender has the wrong key, mesh name or settings.

  - interval: 1m
    input_series:
      - series: gridfly_alarm_cause{job="gridfly", indicator="stress"}
        values: 0x4 1x40
    alert_rule_test:
      - { eval_time: 4m, alertname: GridflyStressHigh, exp_alerts: [] }
      - eval_time: 5m
        alertname: GridflyStressHigh
        exp_alerts:
          - exp_labels: { job: gridfly, severity: critical, indicator: stress }
            exp_annotations:
              summary: Stress is over its threshold.

  - interval: 1m
    input_series:
      - series: gridfly_alarm_cause{job="gridfly", indicator="r_cf"}
        values: 0x4 1x40
      - { series: 'gridfly_alarm{job="gridfly"}', values: 1x45 }
      - { series: 'gridfly_alarm_cause{job="gridfly", indicator="stress"}', values: 1x45 }
    alert_rule_test:
      - { eval_time: 4m, alertname: GridflyRobustnessLow, exp_alerts: [] }
      - eval_time: 5m
        alertname: GridflyRobustnessLow
        exp_alerts:
          - exp_labels: { job: gridfly, severity: critical }
            exp_annotations:
              summary: R_CF is under its threshold.

  - interval: 1m
    input_series:
      - series: gridfly_line_loading{job="gridfly", rank="1", at="quay", line="docks"}
        values: 0.5x4 1.2x40
    alert_rule_test:
      - { eval_time: 5m, alertname: GridflyLineOverloaded, exp_alerts: [] }
      - eval_time: 6m
        alertname: GridflyLineOverloaded
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, at: quay, line: docks }
            exp_annotations:
              summary: A line carries more than its limit.

  - interval: 1m
    input_series:
      - series: gridfly_absent{job="gridfly", at="quay", reason="silent"}
        values: _x5 1x40
    alert_rule_test:
      - { eval_time: 9m, alertname: GridflyNodeAbsent, exp_alerts: [] }
      - eval_time: 10m
        alertname: GridflyNodeAbsent
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, at: quay, reason: silent }
            exp_annotations:
              summary: A node is silent or has no reading.

  - interval: 1m
    input_series:
      - series: gridfly_disputed{job="gridfly", line="a"}
        values: 0x4 1x40
    alert_rule_test:
      - { eval_time: 6m, alertname: GridflyLineDisputed, exp_alerts: [] }
      - eval_time: 7m
        alertname: GridflyLineDisputed
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, line: a }
            exp_annotations:
              summary: The two ends of a line disagree, so one of its meters or limits is wrong.

  - interval: 1m
    input_series:
      - series: gridfly_stood_in_nodes{job="gridfly"}
        values: 0x4 1x40
    alert_rule_test:
      - { eval_time: 34m, alertname: GridflyStandingIn, exp_alerts: [] }
      - eval_time: 35m
        alertname: GridflyStandingIn
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning }
            exp_annotations:
              summary: Neighbours stand in for a silent gateway. One more beside it would leave a gap.

  - interval: 1m
    input_series:
      - series: gridfly_doubt{job="gridfly", reason="cut off"}
        values: 0x4 1x40
    alert_rule_test:
      - { eval_time: 6m, alertname: GridflyCutOff, exp_alerts: [] }
      - eval_time: 7m
        alertname: GridflyCutOff
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, reason: cut off }
            exp_annotations:
              summary: This node hears only a small part of the mesh, so it cannot raise the alarm.

  - interval: 1m
    input_series:
      - series: gridfly_alarm_held{job="gridfly"}
        values: 0x4 1x40
    alert_rule_test:
      - { eval_time: 14m, alertname: GridflyAlarmHeld, exp_alerts: [] }
      - eval_time: 15m
        alertname: GridflyAlarmHeld
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning }
            exp_annotations:
              summary: The alarm cannot clear; alarm_held_by in status says why.

  - interval: 1m
    input_series:
      - series: gridfly_alarm_cause{job="gridfly", indicator="margin"}
        values: 0x4 1x40
      - { series: 'gridfly_alarm{job="gridfly"}', values: 0x4 1x40 }
      - { series: 'gridfly_alarm_cause{job="gridfly", indicator="r_cf"}', values: 0x45 }
      - { series: 'gridfly_alarm_cause{job="gridfly", indicator="stress"}', values: 0x45 }
    alert_rule_test:
      - { eval_time: 4m, alertname: GridflyMarginLow, exp_alerts: [] }
      - { eval_time: 5m, alertname: GridflyRobustnessLow, exp_alerts: [] }
      - eval_time: 5m
        alertname: GridflyMarginLow
        exp_alerts:
          - exp_labels: { job: gridfly, severity: critical, indicator: margin }
            exp_annotations:
              summary: One outage would black the grid out, or nearly so. The node's page says which.

  - interval: 1m
    input_series:
      - series: gridfly_lookout_working{job="gridfly", at="quay"}
        values: 1x4 0x40
    alert_rule_test:
      - { eval_time: 6m, alertname: GridflyLookoutLost, exp_alerts: [] }
      - eval_time: 7m
        alertname: GridflyLookoutLost
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, at: quay }
            exp_annotations:
              summary: A lookout is lost, or gives no margin.

  - interval: 1m
    input_series:
      - series: gridfly_margin{job="gridfly"}
        values: 0.2x4 stale
      - { series: 'gridfly_margin_threshold{job="gridfly"}', values: 0x45 }
    alert_rule_test:
      - { eval_time: 14m, alertname: GridflyNoMargin, exp_alerts: [] }
      - eval_time: 15m
        alertname: GridflyNoMargin
        exp_alerts:
          - exp_labels: { job: gridfly, severity: critical }
            exp_annotations:
              summary: No lookout gives a margin, so outages are not being checked.

  - interval: 1m
    input_series:
      - series: gridfly_certificate_expiry_time_seconds{job="gridfly", key="http.cert_file"}
        values: 2592270x45
    alert_rule_test:
      - { eval_time: 4m, alertname: GridflyCertificateEnding, exp_alerts: [] }
      - eval_time: 5m
        alertname: GridflyCertificateEnding
        exp_alerts:
          - exp_labels: { job: gridfly, severity: warning, key: http.cert_file }
            exp_annotations:
              summary: A certificate ends within 30 days, or has ended. Replace it, and reload.

  - interval: 1m
    input_series:
      - series: gridfly_blackout{job="gridfly"}
        values: 0x4 1x40
      - series: gridfly_alarm{job="gridfly"}
        values: 0x4 1x40
      - series: gridfly_alarm_cause{job="gridfly", indicator="blackout"}
        values: 0x4 1x40
      - series: gridfly_alarm_cause{job="gridfly", indicator="r_cf"}
        values: 0x45
    alert_rule_test:
      - { eval_time: 4m, alertname: GridflyBlackout, exp_alerts: [] }
      - { eval_time: 5m, alertname: GridflyRobustnessLow, exp_alerts: [] }
      - eval_time: 5m
        alertname: GridflyBlackout
        exp_alerts:
          - exp_labels: { job: gridfly, severity: critical }
            exp_annotations:
              summary: Much power has been lost, or the grid has parted. The node's page says how much.

  - name: planned work keeps a gateway's warnings quiet until it ends, and not the partial result's
    interval: 1m
    input_series:
      - { series: 'gridfly_node_info{job="gridfly",instance="a",node="quay"}', values: "1 1 stale" }
      - { series: 'up{job="gridfly",instance="a"}', values: "1 1 0x60" }
      - { series: 'gridfly_gateway_out{job="gridfly",instance="b",at="quay"}', values: "1x40 stale" }
      - { series: 'gridfly_absences_planned{job="gridfly",instance="b"}', values: "1x40 0x20" }
      - { series: 'gridfly_absent{job="gridfly",instance="b",at="quay"}', values: "1x60" }
      - { series: 'gridfly_stood_in_nodes{job="gridfly",instance="b"}', values: "1x60" }
      - { series: 'gridfly_partial{job="gridfly",instance="b"}', values: "1x60" }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS)
        eval_time: 39m
        exp_samples:
          - { labels: '{alertname="GridflyPartial"}', value: 1 }
      - expr: count(ALERTS)
        eval_time: 50m
        exp_samples:
          - { labels: "{}", value: 4 }
