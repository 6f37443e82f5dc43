# Alerting rules for the metrics of `enaam dashboard`. Add this file under `rule_files`, and scrape
# the dashboard as the job `enaam`. The dashboard decides when an alert begins and ends, so these
# rules and `--notify` always agree. Test them with: promtool test rules rules.test.yml
groups:
  - name: enaam
    rules:
      - alert: EnaamDashboardDown
        expr: up{job="enaam"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The dashboard does not answer, so no other alert can fire."}
      - alert: EnaamNoBroker
        expr: enaam_broker_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The dashboard has lost the broker."}
      - alert: EnaamSiteInTrouble
        expr: enaam_alert{alert=~"stuck-asleep|silent|dark|low-battery|generator-failed"} == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.network }}: site {{ $labels.site }}: {{ $labels.alert }}"}
      - alert: EnaamOtherScenario
        expr: enaam_alert{alert="other-scenario"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.network }}: site {{ $labels.site }} and its controller have different scenarios."
      - alert: EnaamClusterInTrouble
        expr: enaam_alert{alert=~"no-leader|target-missed|stale-.*"} == 1
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.network }}: cluster {{ $labels.cluster }}: {{ $labels.alert }}"}
      - alert: EnaamDeviceFault
        expr: enaam_site_marked{mark="fault"} == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.network }}: site {{ $labels.site }} has a device fault."}
      - alert: EnaamHistoryNotWritten
        expr: enaam_history_writable == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The dashboard cannot write its history."}
