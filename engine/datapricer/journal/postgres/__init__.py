"""The journal in PostgreSQL. Only `address.py` can be imported without psycopg."""
