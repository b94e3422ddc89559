"""A block store whose history runs both ways, and models of what that history is worth."""
