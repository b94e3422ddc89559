"""A SCSI disk (SPC-4, SBC-3) over an export. It knows nothing of PDUs or sockets."""
