"""An iSCSI target (RFC 7143) at error recovery level 0, with one connection to a session."""
