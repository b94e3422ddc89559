"""The repository: points, packs, full backups and retention."""
