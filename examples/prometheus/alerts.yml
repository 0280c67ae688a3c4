# The waits suit slots of two minutes. Targets carry a `site` label; see prometheus.yml.
groups:
  - name: pb-controller
    rules:
      - alert: PbControllerUnreachable
        expr: up{job="pb-controller"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} cannot be scraped."
      - alert: PbSiteUncontrolled
        expr: max by (site) (up{job="pb-controller"}) unless on (site) (pb_healthy == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No controller completes slots at {{ $labels.site }}; beacons fall to their failsafe."
      - alert: PbBeaconExcessPower
        expr: pb_beacons_excess > 0
        labels: {severity: critical}
        annotations:
          summary: "A beacon at {{ $labels.site }} reports more power than it was told; `pbctl status` names it."
      - alert: PbEmergencyStop
        expr: pb_stopped == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} is still stopped and its batteries drain; `pbctl resume` ends that."
      - alert: PbBatteryLow
        expr: pb_min_reserve_ratio < 0.5
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "A battery at {{ $labels.site }} is below half the reserve; `pbctl status` names it."
      - alert: PbDevicesShort
        expr: pb_devices_short > 0 unless pb_stopped == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Devices at {{ $labels.site }} get less than they need; `pbctl status` says why."
      - alert: PbDevicesUnaccounted
        expr: pb_devices_silent + pb_devices_distrusted > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Devices at {{ $labels.site }} are silent or not believed."
      - alert: PbBeaconDown
        expr: pb_beacons_down > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Beacons at {{ $labels.site }} are down."
      - alert: PbReportsRejected
        expr: >
          sum by (site) (rate(pb_reports_total{verdict="rejected"}[30m]))
          > 0.1 * sum by (site) (rate(pb_reports_total[30m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the reports at {{ $labels.site }} are rejected."
