# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - name: a well site with a standby is quiet
    interval: 1m
    input_series:
      - {series: 'up{job="pb-controller",site="lab",instance="a"}', values: 1+0x60}
      - {series: 'up{job="pb-controller",site="lab",instance="b"}', values: 1+0x60}
      - {series: 'pb_healthy{site="lab",instance="a"}', values: 1+0x60}
      - {series: 'pb_healthy{site="lab",instance="b"}', values: 0+0x60}
      - {series: 'pb_min_reserve_ratio{site="lab"}', values: 0.8+0x60}
      - {series: 'pb_beacons_excess{site="lab"}', values: 0+0x60}
      - {series: 'pb_reports_total{site="lab",verdict="accepted"}', values: 0+30x60}
      - {series: 'pb_reports_total{site="lab",verdict="rejected"}', values: 0+1x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 55m, exp_samples: []}
  - name: every rule fires on a site with every trouble
    interval: 1m
    input_series:
      - {series: 'up{job="pb-controller",site="lab"}', values: 0+0x60}
      - {series: 'pb_stopped{site="hall"}', values: 1+0x60}
      - {series: 'pb_devices_short{site="hall"}', values: 9+0x60}
      - {series: 'pb_min_reserve_ratio{site="lab"}', values: 0.4+0x60}
      - {series: 'pb_beacons_excess{site="lab"}', values: 1+0x60}
      - {series: 'pb_devices_short{site="lab"}', values: 1+0x60}
      - {series: 'pb_devices_silent{site="lab"}', values: 0+0x60}
      - {series: 'pb_devices_distrusted{site="lab"}', values: 1+0x60}
      - {series: 'pb_beacons_down{site="lab"}', values: 1+0x60}
      - {series: 'pb_reports_total{site="lab",verdict="accepted"}', values: 0+30x60}
      - {series: 'pb_reports_total{site="lab",verdict="rejected"}', values: 0+9x60}
    promql_expr_test:
      - expr: count by (site) (ALERTS{alertstate="firing"})
        eval_time: 55m
        exp_samples:
          - {labels: '{site="lab"}', value: 8}
          - {labels: '{site="hall"}', value: 1}
