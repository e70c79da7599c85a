"""Tables and figures, drawn from stores."""
