"""The live disk: image, journal, LBA map and destage."""
