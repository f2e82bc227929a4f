"""Measurements for docs/performance.md. Run them on an otherwise idle machine."""
