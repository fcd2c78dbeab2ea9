"""Other libraries doing the same work as ffgc. Each module imports its libraries as it loads."""
