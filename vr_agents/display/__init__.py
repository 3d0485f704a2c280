"""Text, tables and figures that show any name safely."""
