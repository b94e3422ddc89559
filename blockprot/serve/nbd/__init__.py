"""The Network Block Device protocol: a server over the exports, and a client to read images with."""
