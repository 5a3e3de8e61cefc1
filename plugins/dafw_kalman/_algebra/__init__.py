"""The algebra of a Kalman update, as plain functions on arrays."""
