"""A folder that is run unattended: its settings, its inbox and its deliveries."""
