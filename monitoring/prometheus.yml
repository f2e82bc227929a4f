global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tandem
    # A server with API keys needs one here too. A server without any accepts the placeholder in this file.
    authorization: {credentials_file: api-key}
    static_configs:
      - targets: ["127.0.0.1:8000"]
