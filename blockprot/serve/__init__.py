"""Serving volumes: NBD, iSCSI, mirrors, the schedule and the control socket."""
