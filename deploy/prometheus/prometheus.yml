global:
  scrape_interval: 15s
rule_files:
  - rules.yml
scrape_configs:
  - job_name: ringwatch
    static_configs:
      - targets: ["ringwatch:9464"]
