"""Tracking a scan while it runs: the server, a client that replays a file, and a page that shows the result."""
