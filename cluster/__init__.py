"""Settings, the Serve application, Ray on one machine, and the `tandem` command."""

from typing import Any

__all__ = ["app"]


def app(args: dict[str, Any]) -> Any:
    """Builds the application for `serve run cluster.app`. The late import lets `tandem` start fast."""
    from cluster.builder import build

    return build(args)
