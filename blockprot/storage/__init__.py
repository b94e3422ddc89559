"""The only code that touches the engine's files and objects, so that a simulated disk can stand in."""
