"""Reads the logs of gateways and servers. `traffic.py` samples them."""
