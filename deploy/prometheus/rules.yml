# Assumes that the daemons are scraped as job="gridfly". Test: promtool test rules rules_test.yml
groups:
  - name: gridfly
    rules:
      # Which gateway each target is. It is remembered while that is down, for its planned work.
      - record: instance:gridfly_gateway:info
        expr: >
          max by (job, instance, at) (label_replace(gridfly_node_info, "at", "$1", "node", "(.*)"))
            or on(job, instance) (instance:gridfly_gateway:info and on(job, instance) up)

      - record: instance:gridfly_gateway:out
        expr: instance:gridfly_gateway:info and on(job, at) gridfly_gateway_out

      - alert: GridflyBlackout
        expr: gridfly_blackout == 1
        labels: { severity: critical }
        annotations:
          summary: Much power has been lost, or the grid has parted. The node's page says how much.

      - alert: GridflyRobustnessLow
        # Also any alarm whose cause is not known: from an older release, or from before a restart.
        expr: >
          gridfly_alarm == 1 unless ignoring(indicator) (
            max without(indicator) (gridfly_alarm_cause)
              > ignoring(indicator) gridfly_alarm_cause{indicator="r_cf"}
          )
        labels: { severity: critical }
        annotations:
          summary: R_CF is under its threshold.

      - alert: GridflyStressHigh
        expr: gridfly_alarm_cause{indicator="stress"} == 1
        labels: { severity: critical }
        annotations:
          summary: Stress is over its threshold.

      - alert: GridflyMarginLow
        expr: gridfly_alarm_cause{indicator="margin"} == 1
        labels: { severity: critical }
        annotations:
          summary: One outage would black the grid out, or nearly so. The node's page says which.

      - alert: GridflyLookoutLost
        expr: gridfly_lookout_working == 0 unless on(job, instance, at) gridfly_gateway_out
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: A lookout is lost, or gives no margin.

      - alert: GridflyNoMargin
        expr: gridfly_margin_threshold unless gridfly_margin
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: No lookout gives a margin, so outages are not being checked.

      - alert: GridflyLineOverloaded
        expr: max without(rank) (gridfly_line_loading) > 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: A line carries more than its limit.

      - alert: GridflyNodeAbsent
        expr: gridfly_absent == 1 unless on(job, instance, at) gridfly_gateway_out
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A node is silent or has no reading.

      - alert: GridflyDown
        expr: up{job="gridfly"} == 0 unless on(job, instance) instance:gridfly_gateway:out
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The daemon cannot be scraped.

      - alert: GridflyIsolated
        expr: gridfly_state{state="isolated"} == 1 unless on(job, instance) instance:gridfly_gateway:out
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: No neighbour answers, so R_CF is out of date.

      - alert: GridflyPartial
        expr: gridfly_partial == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: R_CF leaves out part of the grid.

      - alert: GridflyNoCurrentResult
        expr: gridfly_healthy == 0 unless gridfly_partial == 1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: There is no current R_CF, so the alarm cannot be raised.

      - alert: GridflySourceFailing
        expr: >
          gridfly_source_quality{quality="good"} == 0
            unless on(job, instance) instance:gridfly_gateway:out
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The measurement source gives no new readings.

      - alert: GridflyRefusingFrames
        expr: rate(gridfly_drops_total{reason=~"unauthentic|mismatch"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A sender has the wrong key, mesh name or settings.

      - alert: GridflyLineDisputed
        expr: gridfly_disputed == 1 unless gridfly_dispute_planned
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The two ends of a line disagree, so one of its meters or limits is wrong.

      - alert: GridflyStandingIn
        expr: gridfly_stood_in_nodes > 0 unless gridfly_absences_planned == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Neighbours stand in for a silent gateway. One more beside it would leave a gap.

      - alert: GridflyCutOff
        expr: gridfly_doubt{reason="cut off"} == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: This node hears only a small part of the mesh, so it cannot raise the alarm.

      - alert: GridflyAlarmHeld
        expr: gridfly_alarm_held == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The alarm cannot clear; alarm_held_by in status says why.

      - alert: GridflyCertificateEnding
        expr: gridfly_certificate_expiry_time_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: A certificate ends within 30 days, or has ended. Replace it, and reload.
