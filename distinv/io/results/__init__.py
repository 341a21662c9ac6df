"""Result files, and each kind of result as their variables."""
