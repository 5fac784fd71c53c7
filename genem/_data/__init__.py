"""From what the user passes to weighted blocks of rows."""
