"""The messages that the gateway, the controller and the stages exchange, and the readers of users' files."""
