"""Settings, the Serve application, Ray on one machine, and the `tandem` command."""

from typing import Any

__all__ = ["app"]


def app(args: dict[str, Any]) -> Any:
    """What `serve run cluster.app` calls. Ray is imported here, so that `tandem` starts fast."""
    from cluster.builder import build

    return build(args)
