"""The process engine, in which each node is a process. docs/protocol.md specifies what crosses the sockets.

The launcher's side starts at `launcher.py`, and a node's side at `node.py`.
"""
