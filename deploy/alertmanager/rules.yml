# For Prometheus, beside ../prometheus/rules.yml. They fold all gateways' alarms into one alert.
groups:
  - name: gridfly-fleet
    rules:
      # It stands through an acknowledgement and a shelf, or those would be sent as "resolved".
      - alert: GridflyAlarm
        expr: count by (job, mesh, alarm_id, ring_id) (gridfly_alarm_ringing)
        labels: { severity: critical }
        annotations:
          summary: The alarm stands. Any gateway's page says why, and what has tripped.

      - alert: GridflyAlarmAnswered
        expr: max by (job, mesh, alarm_id, ring_id) (gridfly_alarm_ringing) == 0
        labels: { severity: none }

      - alert: GridflyAlarmShelved
        expr: max by (job) (gridfly_alarm_state{state="shelved"}) == 1
        labels: { severity: none }
