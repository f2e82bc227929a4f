"""The measurements behind docs/performance.md, and some long checks. Run them on an idle machine."""
