"""Planning and running undo and redo, read-only views of the past, and repair."""
