"""Nodes on other hosts, through OpenSSH."""
