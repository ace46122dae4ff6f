"""What can be asked, and the batches of curves that answer."""
