"""Plants and controllers, built from the tables of a configuration."""
