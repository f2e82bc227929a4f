"""Metric definitions, the live page, and the Prometheus and Grafana configuration."""
