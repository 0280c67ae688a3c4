# The site file needs:  [metrics]  port = 9464
rule_files: [alerts.yml]

scrape_configs:
  - job_name: pb-controller
    scrape_interval: 30s
    static_configs:
      # List a standby controller too, with the same label: the rules judge a site as a whole.
      - targets: ["127.0.0.1:9464"]
        labels: {site: lab}
