# One page for one event, however many gateways see it. It needs rules.yml from this folder.
route:
  receiver: warnings
  group_by: [job, alertname]
  group_wait: 30s
  group_interval: 5m
  routes:
    - matchers: [severity="none"]
      receiver: nobody
    # A later ring joins its alarm's group as a new alert, and so pages again.
    - matchers: [alertname="GridflyAlarm"]
      receiver: control-room
      group_by: [mesh, alarm_id]
      group_wait: 5s
      group_interval: 10s
      repeat_interval: 30m
    - matchers: [severity="critical"]
      receiver: control-room

inhibit_rules:
  # An answered alarm is not repeated.
  - source_matchers: [alertname="GridflyAlarmAnswered"]
    target_matchers: [alertname="GridflyAlarm"]
    equal: [job, mesh, ring_id]
  # Each gateway's own alerts for the same alarm. They page only if no gateway has 0.6.0 or later.
  - source_matchers: ['alertname=~"GridflyAlarm|GridflyAlarmShelved"']
    target_matchers: ['alertname=~"Gridfly(Blackout|RobustnessLow|StressHigh|MarginLow)"']
    equal: [job]

receivers:
  - name: nobody
  - name: control-room
    webhook_configs:
      - url: http://127.0.0.1:9099/page
  - name: warnings
    webhook_configs:
      - url: http://127.0.0.1:9099/warning
