"""The gateway, the controller and the two stages, and the Ray Serve shells around them."""
