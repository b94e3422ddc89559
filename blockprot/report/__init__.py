"""Tables, charts and the HTML page, made from result objects."""
