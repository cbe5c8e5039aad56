"""Networks that represent a distance, and the queries that they answer."""
