"""The migrations and views of the warehouse. Installed as `d2ope.sql`."""
