"""`sequence`, `image` and `locate`."""
