"""Nodes in containers: on a Docker Engine, or exported for Compose and Kubernetes."""
