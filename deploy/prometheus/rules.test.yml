rule_files: [rules.yml]
evaluation_interval: 1m
tests:
  - name: a site's alert names it, and ends with its series
    interval: 1m
    input_series:
      - {series: 'enaam_alert{network="n",alert="stuck-asleep",site="hill"}', values: "_ _ 1 1 stale"}
    alert_rule_test:
      - {eval_time: 1m, alertname: EnaamSiteInTrouble}
      - eval_time: 2m
        alertname: EnaamSiteInTrouble
        exp_alerts:
          - exp_labels: {severity: critical, network: n, alert: stuck-asleep, site: hill}
            exp_annotations: {summary: "n: site hill: stuck-asleep"}
      - {eval_time: 2m, alertname: EnaamClusterInTrouble}
      - {eval_time: 5m, alertname: EnaamSiteInTrouble}
  - name: a cluster's alert
    interval: 1m
    input_series:
      - {series: 'enaam_alert{network="n",alert="stale-prices",cluster="c1"}', values: "1+0x5"}
    alert_rule_test:
      - eval_time: 1m
        alertname: EnaamClusterInTrouble
        exp_alerts:
          - exp_labels: {severity: warning, network: n, alert: stale-prices, cluster: c1}
            exp_annotations: {summary: "n: cluster c1: stale-prices"}
  - name: the others wait
    interval: 1m
    input_series:
      - {series: 'up{job="enaam"}', values: "0+0x70"}
      - {series: "enaam_broker_connected", values: "0+0x70"}
      - {series: "enaam_history_writable", values: "0+0x70"}
      - {series: 'enaam_site_marked{network="n",site="hill",mark="fault"}', values: "1+0x70"}
      - {series: 'enaam_site_marked{network="n",site="dale",mark="held"}', values: "1+0x70"}
      - {series: 'enaam_alert{network="n",alert="other-scenario",site="hill"}', values: "1+0x70"}
    alert_rule_test:
      - {eval_time: 4m, alertname: EnaamDashboardDown}
      - eval_time: 6m
        alertname: EnaamDashboardDown
        exp_alerts:
          - exp_labels: {severity: critical, job: enaam}
            exp_annotations: {summary: "The dashboard does not answer, so no other alert can fire."}
      - eval_time: 3m
        alertname: EnaamNoBroker
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The dashboard has lost the broker."}
      - eval_time: 6m
        alertname: EnaamHistoryNotWritten
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The dashboard cannot write its history."}
      - {eval_time: 29m, alertname: EnaamDeviceFault}
      - eval_time: 31m
        alertname: EnaamDeviceFault
        exp_alerts:
          - exp_labels: {severity: warning, network: n, site: hill, mark: fault}
            exp_annotations: {summary: "n: site hill has a device fault."}
      - {eval_time: 59m, alertname: EnaamOtherScenario}
      - eval_time: 61m
        alertname: EnaamOtherScenario
        exp_alerts:
          - exp_labels: {severity: warning, network: n, site: hill, alert: other-scenario}
            exp_annotations: {summary: "n: site hill and its controller have different scenarios."}
