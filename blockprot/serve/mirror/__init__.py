"""Mirroring a volume to a standby on another host. See docs/mirror.md."""
