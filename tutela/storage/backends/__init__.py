"""The database drivers, which hold everything that differs between SQLite and PostgreSQL."""
