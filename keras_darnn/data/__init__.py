"""Tables in, windows out. Nothing here knows of the network."""
