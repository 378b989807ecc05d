"""Networks: from a file or a name to a pandapower net, and from that to a `Network`."""
