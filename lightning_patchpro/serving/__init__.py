"""`RepairedNetwork`, its folder and its export."""
