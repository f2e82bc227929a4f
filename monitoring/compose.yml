# Starts Prometheus and Grafana: docker compose -f monitoring/compose.yml up
# If Tandem has API keys, first export TANDEM_API_KEY with the one that Prometheus is to use.
# Tandem listens on loopback, so both containers share the host's network. They listen on loopback too.
services:
  prometheus:
    image: prom/prometheus:v3.5.0
    network_mode: host
    command: [--config.file=/etc/prometheus/prometheus.yml, --web.listen-address=127.0.0.1:9090]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
    configs: [{source: api-key, target: /etc/prometheus/api-key}]
  grafana:
    image: grafana/grafana:12.1.0
    network_mode: host
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      # Anyone on this machine may view the dashboard, and there is no account to log in to.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      # These settings turn off each feature that would call grafana.com or another outside service.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PLUGIN_ADMIN_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_PLUGINS_PUBLIC_KEY_RETRIEVAL_DISABLED: "true"
      GF_SECURITY_DISABLE_GRAVATAR: "true"
      GF_SNAPSHOTS_EXTERNAL_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tandem.json
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/tandem.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/tandem.yml:ro
      - ./grafana/tandem.json:/etc/grafana/dashboards/tandem.json:ro
configs:
  api-key: {content: "${TANDEM_API_KEY:-none}"}
