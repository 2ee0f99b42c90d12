"""Tables as people save or type them, and as wuc writes them."""
