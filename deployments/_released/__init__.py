"""Import paths of earlier releases. The product imports nothing from here."""
